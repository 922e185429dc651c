# The synthetic example of Archibald and Bao, in two dimensions.
_target_: models.synthetic

# The function through which each observed component is seen. It is one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# The factor α on the drift.
alpha: 2.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.2

# Standard deviation of the observation noise.
obs_std: 0.05

# Standard deviation of the prior, and of the error of the guess on which it is centred.
prior_std: 0.1

# Time between observations.
dt: 0.1

# Number of observations in a simulation.
steps: 20

# Integrator steps in one dt.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. It is one of rk4, euler, exact.
integrator: euler

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code, and keeps the lines below.

# The number of seeds when `seeds` is null, as in the paper.
_seeds_: 100
