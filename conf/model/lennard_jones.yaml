# An atom in a Lennard-Jones potential, in two dimensions.
_target_: models.lennard_jones

# The function through which each observed component is seen. It is one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Coefficient of 1/r¹² in the potential.
repulsion: 16.0

# Coefficient of −1/r⁶ in the potential.
attraction: 4.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.02

# Standard deviation of the observation noise.
obs_std: 0.01

# Standard deviation of the prior, and of the error of the guess on which it is centred.
prior_std: 0.01

# Time between observations.
dt: 0.3

# Number of observations in a simulation.
steps: 100

# Integrator steps in one dt.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. It is one of rk4, euler, exact.
integrator: euler

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
