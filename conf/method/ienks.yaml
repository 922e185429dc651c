# The iterative ensemble Kalman smoother, used as a filter.
_target_: filters.ienks.IterativeEnsembleSmoother

# Number of members. By default 100.
samples: null

# How many observations back the window starts. 1 gives the iterative ensemble Kalman filter.
lag: 2

# The most Gauss–Newton iterations for one observation.
iterations: 10

# The iterations stop at a step whose squared length, in posterior deviations, is below this.
tolerance: 0.1

# Factor on the anomalies at the window's start after each analysis. "adaptive" uses the finite-size prior
# instead.
inflation: adaptive

# Whether to mix the members by a random rotation after each analysis. It keeps their mean and covariance.
rotate: true

# `make conf` writes the lines above from the code.
