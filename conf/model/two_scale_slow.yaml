# The slow variables of `two_scale` alone, with a straight line in place of the fast ones.
#
# The drift is that of Lorenz-96, less offset + slope·xᵢ. Run it with `truth=two_scale`.
_target_: models.two_scale_slow

# Number of components. Valid: a whole number of at least 4.
dim: 8

# The forcing F. Valid: a finite number.
forcing: 20.0

# The constant part of what the fast variables take away. Valid: a finite number.
offset: 0.74

# The part that is in proportion to the slow variable. Valid: a finite number of at least 0.
slope: 0.82

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.0

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.31622776601683794

# Standard deviation of the prior, and of the error of the guess on which it is centred. Valid: a finite
# number above 0.
prior_std: 0.1

# Time between observations. Valid: a finite number above 0.
dt: 0.05

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 1000

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 1

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
