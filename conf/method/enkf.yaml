# The ensemble Kalman filter with perturbed observations.
_target_: filters.ensemble.enkf.EnsembleKalmanFilter

# Number of members. By default 10,000, or the paper's count on the paper's problems. Valid: a whole number of
# at least 2.
samples: null

# Factor on the anomalies (the members less their mean) after each analysis. With "adaptive", a factor is
# learned from the innovations and acts before each analysis. Valid: a finite number above 0 or adaptive.
inflation: 1.0

# Published settings for these models. They replace null.
_by_model_:
  - {model: lorenz96, dim: 10, samples: 3000}
  - {model: lorenz96, dim: 15, samples: 5000}
  - {model: lorenz96, dim: 20, samples: 10000}
  - {model: lennard_jones, samples: 1000}

# `make conf` writes the lines above from the code.
