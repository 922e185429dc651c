_target_: filters.enkf.EnsembleKalmanFilter
