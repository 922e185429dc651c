# The ensemble transform Kalman filter, a square-root filter.
_target_: filters.ensemble.etkf.EnsembleTransformFilter

# Number of members. By default 1,000. Valid: a whole number of at least 2.
samples: null

# Factor on the anomalies (the members less their mean) after each analysis. With "adaptive", a factor is
# learned from the innovations and acts before each analysis. Valid: a finite number above 0 or adaptive.
inflation: 1.0

# Whether to mix the members by a random rotation after each analysis. It keeps their mean and covariance.
# Valid: true or false.
rotate: true

# `make conf` writes the lines above from the code.
