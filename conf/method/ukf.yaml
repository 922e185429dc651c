# The unscented Kalman filter, with scaled sigma points.
_target_: filters.gaussian.ukf.UnscentedKalmanFilter

# The sigma points lie alpha · √(d + kappa) standard deviations from the mean. Valid: a finite number above 0.
alpha: 1.0

# Extra weight of the centre in covariances. 2 is best for a Gaussian. Valid: a finite number of at least 0.
beta: 2.0

# See alpha. By default max(3 − d, 0). Valid: a finite number of at least 0 or null.
kappa: null

# Factor on the standard deviations after each analysis. Valid: a finite number above 0.
inflation: 1.0

# `make conf` writes the lines above from the code.
