# The ensemble Gaussian mixture filter, with a kernel on each member.
_target_: filters.ensemble.engmf.EnsembleMixtureFilter

# Number of members. By default 2,000. Valid: a whole number of at least 2.
samples: null

# Factor on the anomalies (the members less their mean) after each analysis. With "adaptive", a factor is
# learned from the innovations and acts before each analysis. Valid: a finite number above 0 or adaptive.
inflation: 1.0

# Factor on the kernels' covariance. At 1 it follows Silverman's rule. Valid: a finite number above 0.
bandwidth: 1.0

# Whether the sensor is linearised around each "kernel", or once over the "ensemble", which is far cheaper.
# "auto" takes the first up to four dimensions. Valid: one of auto, kernel, ensemble.
linearise: auto

# `make conf` writes the lines above from the code.
