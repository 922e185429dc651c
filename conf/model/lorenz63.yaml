# Lorenz-63, the chaotic butterfly in three dimensions.
_target_: models.lorenz63

# The function through which each observed component is seen. It is one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Lorenz's σ.
sigma: 10.0

# Lorenz's ρ.
rho: 28.0

# Lorenz's β.
beta: 2.6666666666666665

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.0

# Standard deviation of the observation noise.
obs_std: 1.4142135623730951

# Standard deviation of the prior, for each component.
prior_std: 1.4142135623730951

# Time between observations.
dt: 0.25

# Number of observations in a simulation.
steps: 1001

# Integrator steps in one dt.
substeps: 25

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. It is one of rk4, euler, exact.
integrator: rk4

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
