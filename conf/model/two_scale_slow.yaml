# The slow variables of `two_scale` alone, with a straight line in place of the fast ones.
_target_: models.two_scale_slow

# Number of components.
dim: 8

# The forcing F.
forcing: 20.0

# The constant part of what the fast variables take away.
offset: 0.74

# The part that is in proportion to the slow variable.
slope: 0.82

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.0

# Standard deviation of the observation noise.
obs_std: 0.31622776601683794

# Standard deviation of the prior, and of the error of the guess on which it is centred.
prior_std: 0.1

# Time between observations.
dt: 0.05

# Number of observations in a simulation.
steps: 1000

# Integrator steps in one dt.
substeps: 1

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
