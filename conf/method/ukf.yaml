_target_: filters.ukf.UnscentedKalmanFilter
