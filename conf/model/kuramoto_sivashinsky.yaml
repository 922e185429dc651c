# The Kuramoto–Sivashinsky equation, a chaotic and stiff PDE on a ring.
#
# It is uₜ = −u uₓ − uₓₓ − uₓₓₓₓ, stepped by exponential RK4. The prior's mean is cos(θ)(1 + sin θ) around
# the ring, run for 150 units of time. The defaults are those of DAPPER's set-up `bocquet2019`.
_target_: models.kuramoto_sivashinsky

# Number of grid points. Valid: one of 16, 32, 64, 128, 256, 512, 1024.
dim: 128

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Length of the ring. The default is 32π. Valid: a finite number above 0.
length: 100.53096491487338

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.0

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 1.0

# Standard deviation of the prior, for each component. Valid: a finite number above 0.
prior_std: 0.03162277660168379

# Time between observations. Valid: a finite number above 0.
dt: 1.0

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 500

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 2

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
