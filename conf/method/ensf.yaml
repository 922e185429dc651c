# The ensemble score filter, which samples by a reverse diffusion.
#
# Its noise scales are fixed in the state's units, so it does not converge to the Bayesian answer.
_target_: filters.ensemble.ensf.EnsembleScoreFilter

# Number of members. By default 100. Valid: a whole number of at least 2.
samples: null

# Factor on the anomalies (the members less their mean) after each analysis. With "adaptive", a factor is
# learned from the innovations and acts before each analysis. Valid: a finite number above 0 or adaptive.
inflation: 1.0

# Euler steps of the reverse diffusion. A sharp likelihood needs more. Valid: a whole number of at least 1.
diffusion_steps: 200

# Bound on the absolute values of the forecasts. By default there is none. Valid: a finite number above 0 or
# null.
clip: null

# Whether it runs as its authors ran it on fields. Each component is then measured in the forecast's
# deviations from its mean, the diffusion stops halfway, and the forecast's spread is restored. By default it
# does if the model has a layout. Valid: true or false.
standardise: null

# `make conf` writes the lines above from the code.
