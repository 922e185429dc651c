# Lorenz-96, a chaotic ring of any size.
#
# The drift is bᵢ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F. The defaults are those of Archibald and Bao. `start`
# chooses the true initial state and the prior's mean:
#
# - "guess": the truth is 2 + 4·N(0, I). The prior's mean is the truth plus N(0, prior_std²).
# - "first_axis": the prior's mean is (1, 0, …, 0), and the truth is a draw from the prior.
# - "zero": the prior's mean is 0, and the truth is a draw from the prior.
# - "spun_up": the truth has run for 1,000 substeps from 3·N(0, I). The prior's mean is 0.
# - "attractor": the truth is as for "spun_up", and the prior's mean is as for "guess".
_target_: models.lorenz96

# Number of components. Valid: a whole number of at least 4.
dim: 10

# The function through which each observed component is seen. Valid: one of cbrt, identity, arctan, abs,
# square, log_abs.
obs: cbrt

# The forcing F. At 8 the model is chaotic. Valid: a finite number.
forcing: 8.0

# σ, the process noise on each component. A step of length h adds noise with standard deviation σ√h. Valid: a
# finite number of at least 0.
diffusion: 0.1

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.1

# Standard deviation of the prior, for each component. Valid: a finite number above 0.
prior_std: 0.5

# How the truth and the prior begin. Valid: one of guess, first_axis, spun_up, zero, attractor.
start: guess

# Time between observations. Valid: a finite number above 0.
dt: 0.02

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 50

# Integrator steps in one dt. Valid: a whole number of at least 1.
substeps: 1

# Runge–Kutta of order four, Euler, or the exact step of a linear drift. Valid: one of rk4, euler, exact.
integrator: rk4

# Components 0, k, 2k, … are observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 1

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# Only this many of the first components can be observed, and the rest are a void. By default all. Valid: a
# whole number of at least 1 or null.
observed: null

# `make conf` writes the lines above from the code.
