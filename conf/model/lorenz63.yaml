# Lorenz-63, the chaotic butterfly in three dimensions.
#
# The drift is (σ(y − x), x(ρ − z) − y, xy − βz). The defaults are those of Sakov, Oliver and Bertino
# (2012).
_target_: models.lorenz63

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Lorenz's σ. Valid: a finite number.
sigma: 10.0

# Lorenz's ρ. Valid: a finite number.
rho: 28.0

# Lorenz's β. Valid: a finite number.
beta: 2.6666666666666665

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.0

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 1.4142135623730951

# Standard deviation of the prior, for each component. Valid: a finite number above 0.
prior_std: 1.4142135623730951

# Time between observations. Valid: a finite number above 0.
dt: 0.25

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 1001

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 25

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. Valid: one of rk4, euler, exact.
integrator: rk4

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
