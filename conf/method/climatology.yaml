# The model's long-run mean and covariance, which ignore the observations.
_target_: filters.climatology.Climatology

# Intervals of length dt that free runs of the model get to settle. As many more give the climate's mean and
# covariance.
spin_up: 500

# `make conf` writes the lines above from the code.
