# Stochastic volatility, in which only the size of a return tells of the state.
_target_: models.stochastic_volatility

# Long-run mean of the log variance.
mean: -1.0

# Its autocorrelation from one step to the next.
persistence: 0.97

# Standard deviation of its noise.
noise_std: 0.18

# Number of observations in a simulation.
steps: 200

# `make conf` writes the lines above from the code.
