# The Kalman filter, which is exact for a linear model with Gaussian noise.
_target_: filters.kalman.KalmanFilter

# `make conf` writes the lines above from the code.
