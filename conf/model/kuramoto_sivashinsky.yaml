# The Kuramoto–Sivashinsky equation, a chaotic and stiff PDE on a ring.
_target_: models.kuramoto_sivashinsky

# Number of grid points. It is one of 16, 32, 64, 128, 256, 512, 1024.
dim: 128

# The function through which each observed component is seen. It is one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: identity

# Length of the ring. The default is 32π.
length: 100.53096491487338

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h.
diffusion: 0.0

# Standard deviation of the observation noise.
obs_std: 1.0

# Standard deviation of the prior, for each component.
prior_std: 0.03162277660168379

# Time between observations.
dt: 1.0

# Number of observations in a simulation.
steps: 500

# Integrator steps in one dt.
substeps: 2

# Components 0, k, 2k, … are observed, where k is this number.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
