# A damped wave on a chain, for which the Kalman filter is exact.
#
# The drift is bᵢ = −damping·xᵢ + coupling·(xᵢ₊₁ − xᵢ₋₁), with open ends.
_target_: models.linear

# Number of components. Valid: a whole number of at least 1.
dim: 10

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Rate at which each component decays. Valid: a finite number.
damping: 0.5

# Strength of the link between neighbours. Valid: a finite number.
coupling: 1.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.5

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.5

# Mean of the prior, for each component. Valid: a finite number.
prior_mean: 0.0

# Standard deviation of the prior, for each component. Valid: a finite number above 0.
prior_std: 1.0

# Time between observations. Valid: a finite number above 0.
dt: 0.1

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 50

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. Valid: one of rk4, euler, exact.
integrator: rk4

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
