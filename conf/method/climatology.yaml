# The model's long-run mean and covariance, which ignore the observations.
#
# It has a log-likelihood only if the sensor has added noise.
_target_: filters.variational.climatology.Climatology

# Intervals of length dt that free runs of the model get to settle. As many more give the climate's mean and
# covariance. Valid: a whole number of at least 1.
spin_up: 500

# `make conf` writes the lines above from the code.
