# A double well in each component, whose posterior has two modes.
_target_: models.double_well

# Number of components.
dim: 1

# The function through which each observed component is seen. It is one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: square

# Weight of the linear term in the sensor. Only this term tells the wells apart.
tilt: 0.1

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.9

# Standard deviation of the observation noise.
obs_std: 0.3

# Standard deviation of the prior, for each component.
prior_std: 1.0

# Time between observations.
dt: 0.1

# Number of observations in a simulation.
steps: 100

# Integrator steps in one dt.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. It is one of rk4, euler, exact.
integrator: rk4

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
