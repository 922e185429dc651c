# An atom in a Lennard-Jones potential, in two dimensions.
#
# The drift is −∇V with V = repulsion/r¹² − attraction/r⁶, and the truth starts at (1.8, 2.2). One Euler
# step of 0.3 is unstable in the well, which makes the sudden kicks in the figure of Archibald and Bao.
_target_: models.lennard_jones

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Coefficient of 1/r¹² in the potential. Valid: a finite number of at least 0.
repulsion: 16.0

# Coefficient of −1/r⁶ in the potential. Valid: a finite number of at least 0.
attraction: 4.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.02

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.01

# Standard deviation of the prior, and of the error of the guess on which it is centred. Valid: a finite
# number above 0.
prior_std: 0.01

# Time between observations. Valid: a finite number above 0.
dt: 0.3

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 100

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. Valid: one of rk4, euler, exact.
integrator: euler

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
