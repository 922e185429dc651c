# Strong-constraint incremental 4D-Var, with a static or an ensemble background.
#
# Its derivatives are exact where PyTorch, JAX or a tape can give them, and else those of a tight ensemble.
_target_: filters.variational.var4d.Var4D

# For a static background, the intervals of length dt that free runs of the model get to settle. As many more
# give the climate's covariance. Valid: a whole number of at least 1.
spin_up: 500

# A "static" covariance is `scale` times the climate's. An "ensemble" carries that of the last analysis along,
# and is not localised. Valid: one of ensemble, static.
background: ensemble

# The ensemble's members. By default d + 1, which gives it full rank, and at most 201. Valid: a whole number
# of at least 2.
samples: null

# Intervals in the window. The model is taken to have no noise there, so the default is 4 without process
# noise, and else 0. Valid: a whole number of at least 0.
lag: null

# The static covariance over the climate's. Valid: a finite number above 0.
scale: 0.003

# Factor on the ensemble's anomalies after each analysis. "adaptive" is 1.03, and more after an observation
# that the window cannot fit. That is the default, but it is 1 if the model is linear or has process noise.
# Valid: a finite number above 0 or adaptive.
inflation: null

# The most outer iterations for one observation. Valid: a whole number of at least 1.
iterations: 10

# `make conf` writes the lines above from the code.
