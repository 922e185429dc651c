# Stochastic volatility, in which only the size of a return tells of the state.
#
# The log variance follows x′ = mean + persistence·(x − mean) + noise, and the return is N(0, eˣ). The prior
# is the stationary distribution.
_target_: models.stochastic_volatility

# Long-run mean of the log variance. Valid: a finite number.
mean: -1.0

# Its autocorrelation from one step to the next. Valid: a finite number of at least -0.9999 and at most
# 0.9999.
persistence: 0.97

# Standard deviation of its noise. Valid: a finite number above 0.
noise_std: 0.18

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 200

# `make conf` writes the lines above from the code.
