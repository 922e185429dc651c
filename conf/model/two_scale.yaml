# Two-scale Lorenz-96, which serves as the truth for `two_scale_slow`.
_target_: models.two_scale

# Number of slow variables.
slow: 8

# Number of fast variables for each slow one.
fast: 32

# The forcing F.
forcing: 20.0

# The strength h of the coupling.
coupling: 1.0

# How many times larger the slow variables are, b.
amplitude_ratio: 10.0

# How many times faster the fast variables are, c.
time_ratio: 10.0

# Standard deviation of the observation noise.
obs_std: 0.31622776601683794

# Standard deviation of the prior, and of the error of the guess on which it is centred.
prior_std: 0.1

# Time between observations.
dt: 0.05

# Number of observations in a simulation.
steps: 1000

# Integrator steps in one dt.
substeps: 10

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
