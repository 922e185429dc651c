# Ricker's chaotic population model, observed by Poisson counts.
#
# The population follows N′ = r·N·exp(−N + noise), and a count is Poisson(sampling·N). The state is x = ln
# N.
_target_: models.ricker

# The logarithm of the growth rate r. Valid: a finite number.
log_growth: 3.8

# Standard deviation of the noise in the exponent. Valid: a finite number above 0.
noise_std: 0.3

# Expected count for each unit of population. Valid: a finite number above 0.
sampling: 10.0

# The population at the start, which is known exactly. Valid: a finite number above 0.
initial: 7.0

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 50

# `make conf` writes the lines above from the code.
