_target_: filters.kalman.KalmanFilter
