# The Kalman filter, which is exact for a linear model with Gaussian noise.
#
# The matrices are read from the model's own functions, so any linear `models.sde` works. It has no
# settings.
_target_: filters.gaussian.kalman.KalmanFilter

# `make conf` writes the lines above from the code.
