# The unscented Kalman filter, with scaled sigma points.
_target_: filters.ukf.UnscentedKalmanFilter

# The sigma points lie alpha · √(d + kappa) standard deviations from the mean.
alpha: 1.0

# Extra weight of the centre in covariances. 2 is best for a Gaussian.
beta: 2.0

# See alpha. By default max(3 − d, 0).
kappa: null

# Factor on the standard deviations after each analysis.
inflation: 1.0

# `make conf` writes the lines above from the code.
