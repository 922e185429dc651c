# Strong-constraint incremental 4D-Var, with a static or an ensemble background.
_target_: filters.var4d.Var4D

# For a static background, the intervals of length dt that free runs of the model get to settle. As many more
# give the climate's covariance.
spin_up: 500

# A "static" covariance is `scale` times the climate's. An "ensemble" carries that of the last analysis along,
# and is not localised. It is one of ensemble, static.
background: ensemble

# The ensemble's members. By default d + 1, which gives it full rank, and at most 201.
samples: null

# Intervals in the window. The model is taken to have no noise there, so the default is 4 without process
# noise, and else 0.
lag: null

# The static covariance over the climate's.
scale: 0.003

# Factor on the ensemble's anomalies after each analysis. By default 1.03, or 1 if the model is linear or has
# process noise.
inflation: null

# The most outer iterations for one observation.
iterations: 10

# `make conf` writes the lines above from the code.
