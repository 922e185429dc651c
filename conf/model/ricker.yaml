# Ricker's chaotic population model, observed by Poisson counts.
_target_: models.ricker

# The logarithm of the growth rate r.
log_growth: 3.8

# Standard deviation of the noise in the exponent.
noise_std: 0.3

# Expected count for each unit of population.
sampling: 10.0

# The population at the start, which is known exactly.
initial: 7.0

# Number of observations in a simulation.
steps: 50

# `make conf` writes the lines above from the code.
