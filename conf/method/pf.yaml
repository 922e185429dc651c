# The bootstrap particle filter, with adaptive resampling and regularisation.
_target_: filters.particle.pf.ParticleFilter

# Number of particles. By default 10,000. Valid: a whole number of at least 2.
samples: null

# It resamples when the effective sample size is at most this share of the particles. Valid: a finite number
# of at least 0 and at most 1.
threshold: 0.3

# Duplicates are spread by (jitter · N^(−1/(d+4)))² times the weighted covariance, less the process noise that
# is about to be added. 0 gives the plain filter. A simulator's states are never moved. Valid: a finite number
# of at least 0.
jitter: 0.9

# `make conf` writes the lines above from the code.
