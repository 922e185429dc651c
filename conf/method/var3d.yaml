# 3D-Var, whose background covariance has a fixed shape.
_target_: filters.variational.var3d.Var3D

# Intervals of length dt that free runs of the model get to settle. As many more give the climate's mean and
# covariance. Valid: a whole number of at least 1.
spin_up: 500

# The background covariance is this times the climate's. An "adaptive" scale is learned from the innovations.
# Valid: a finite number above 0 or adaptive.
scale: adaptive

# The most Gauss–Newton steps, for a sensor that is not linear. Valid: a whole number of at least 1.
iterations: 10

# `make conf` writes the lines above from the code.
