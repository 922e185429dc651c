# The synthetic example of Archibald and Bao, in two dimensions.
#
# The drift is α (sin x₂ + x₁/(1 + x₁), cos x₁ + x₂/(1 + x₂)). The truth starts at (1, 1), far from the
# poles at −1.
_target_: models.synthetic

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# The factor α on the drift. Valid: a finite number.
alpha: 2.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.2

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.05

# Standard deviation of the prior, and of the error of the guess on which it is centred. Valid: a finite
# number above 0.
prior_std: 0.1

# Time between observations. Valid: a finite number above 0.
dt: 0.1

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 20

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. Valid: one of rk4, euler, exact.
integrator: euler

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code, and keeps the lines below.

# The number of seeds when `seeds` is null, as in the paper.
_seeds_: 100
