# A double well in each component, whose posterior has two modes.
#
# The drift is x − x³, and the sensor gives obs(x) + tilt·x.
_target_: models.double_well

# Number of components. Valid: a whole number of at least 1.
dim: 1

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: square

# Weight of the linear term in the sensor. Only this term tells the wells apart. Valid: a finite number.
tilt: 0.1

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.9

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.3

# Standard deviation of the prior, for each component. Valid: a finite number above 0.
prior_std: 1.0

# Time between observations. Valid: a finite number above 0.
dt: 0.1

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 100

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
