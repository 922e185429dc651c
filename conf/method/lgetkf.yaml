# The local gain-form ETKF with cross-validation, which needs little or no inflation.
#
# Local analyses give no joint log-likelihood.
_target_: filters.local.lgetkf.LocalGainFormFilter

# Number of members. By default 40. Valid: a whole number of at least 2.
samples: null

# Factor on the anomalies (the members less their mean) after each analysis. With "adaptive", a factor for
# each place is learned from the innovations and acts before each analysis. By default 1. Valid: a finite
# number above 0 or adaptive.
inflation: null

# Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With "auto" it is
# chosen at each time by cross-validation. By default "auto" with a layout, and else 4. A model with neither a
# layout nor `positions` is not localised. Valid: a finite number above 0 or auto.
radius: null

# Whether to mix the members by a random rotation after each analysis. It keeps their mean and covariance.
# Valid: true or false.
rotate: true

# Share by which each component's spread is relaxed back to that before the analysis. By default 0. Valid: a
# finite number of at least 0.
rtps: null

# Number of groups, or of members if those are fewer. Valid: a whole number of at least 2.
groups: 10

# Share of the covariance that comes from copies of the anomalies, moved by one grid point. Like `hybrid` and
# `large_scale`, it improves the mean alone. Valid: a finite number of at least 0 and at most 1.
averaging: 0.0

# Share of the covariance that is static. That part comes from the anomalies of 40 earlier forecasts. Valid: a
# finite number of at least 0 and at most 1.
hybrid: 0.0

# The smooth part of the anomalies is localised with this many times the radius. Valid: a finite number of at
# least 1.
large_scale: 1.0

# The radius along a layout's vertical axis, in that axis's unit. By default all axes have one radius. Valid:
# a finite number above 0 or null.
vertical_radius: null

# `make conf` writes the lines above from the code.
