# Two-scale Lorenz-96, which serves as the truth for `two_scale_slow`.
#
# Each slow variable X drives its own fast variables Y, and is damped by their sum. The state is all the X
# and then all the Y. Only the X are observed. The defaults are those of Wilks (2005), and the truth starts
# on the attractor.
_target_: models.two_scale

# Number of slow variables. Valid: a whole number of at least 4.
slow: 8

# Number of fast variables for each slow one. Valid: a whole number of at least 1.
fast: 32

# The forcing F. Valid: a finite number.
forcing: 20.0

# The strength h of the coupling. Valid: a finite number.
coupling: 1.0

# How many times larger the slow variables are, b. Valid: a finite number above 0.
amplitude_ratio: 10.0

# How many times faster the fast variables are, c. Valid: a finite number above 0.
time_ratio: 10.0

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
substeps: 10

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
