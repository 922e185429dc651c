# The local ETKF, for large models with spatial structure.
_target_: filters.letkf.LocalEnsembleTransformFilter

# Number of members. By default 40.
samples: null

# Factor on the anomalies (the members less their mean) after each analysis. With "adaptive", a factor is
# learned from the innovations and acts before each analysis.
inflation: 1.0

# Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. A model without
# `positions` is not localised.
radius: 4.0

# Whether to mix the members by a random rotation after each analysis. It keeps their mean and covariance.
rotate: true

# `make conf` writes the lines above from the code.
