_target_: filters.ekf.ExtendedKalmanFilter
