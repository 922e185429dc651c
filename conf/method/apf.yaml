# The auxiliary particle filter, which looks at the observation before it resamples.
_target_: filters.particle.apf.AuxiliaryParticleFilter

# Number of particles. By default 10,000, or the paper's count on the paper's problems. Valid: a whole number
# of at least 2.
samples: null

# Forward draws of each particle for the look ahead. Valid: a whole number of at least 1.
auxiliary: 10

# Spread of duplicates, as for `pf`. By default 0 if every component has process noise, and otherwise 0.9.
# Valid: a finite number of at least 0 or null.
jitter: null

# Published settings for these models. They replace null.
_by_model_:
  - {model: lorenz96, dim: 10, samples: 2000}
  - {model: lorenz96, dim: 15, samples: 3000}
  - {model: lorenz96, dim: 20, samples: 6000}
  - {model: lennard_jones, samples: 500}

# `make conf` writes the lines above from the code.
