# The iterative ensemble Kalman smoother, used as a filter.
#
# It reports the state at the newest observation. Each member's process noise in the window is estimated
# along with its start. If the iterations do not settle, the forecast is analysed directly, the window
# starts again there, and the diagnostic `fallbacks` is 1.
_target_: filters.ensemble.ienks.IterativeEnsembleSmoother

# Number of members. By default 100. Valid: a whole number of at least 2.
samples: null

# How many observations back the window starts. 1 gives the iterative ensemble Kalman filter. Valid: a whole
# number of at least 1.
lag: 2

# The most Gauss–Newton iterations for one observation. Valid: a whole number of at least 1.
iterations: 10

# The iterations stop at a step whose squared length, in posterior deviations, is below this. Valid: a finite
# number of at least 0.
tolerance: 0.1

# Factor on the anomalies at the window's start after each analysis. "adaptive" uses the finite-size prior
# instead. Valid: a finite number above 0 or adaptive.
inflation: adaptive

# Whether to mix the members by a random rotation after each analysis. It keeps their mean and covariance.
# Valid: true or false.
rotate: true

# `make conf` writes the lines above from the code.
