# The extended Kalman filter, which linearises the model at the mean.
_target_: filters.gaussian.ekf.ExtendedKalmanFilter

# Factor on the standard deviations after each analysis. With "adaptive", a factor is learned from the
# innovations and acts before each analysis. Valid: a finite number above 0 or adaptive.
inflation: 1.0

# `make conf` writes the lines above from the code.
