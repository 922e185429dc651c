# Lorenz-96, a chaotic ring of any size.
_target_: models.lorenz96

# Number of components.
dim: 10

# The function through which each observed component is seen. It is one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: cbrt

# The forcing F. At 8 the model is chaotic.
forcing: 8.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.1

# Standard deviation of the observation noise.
obs_std: 0.1

# Standard deviation of the prior, for each component.
prior_std: 0.5

# How the truth and the prior begin. It is one of guess, first_axis, spun_up, zero, attractor.
start: guess

# Time between observations.
dt: 0.02

# Number of observations in a simulation.
steps: 50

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
