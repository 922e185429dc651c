# Kolmogorov flow: forced turbulence in two dimensions, with the vorticity as the state.
_target_: models.kolmogorov

# Grid points along each side of the periodic square, whose length is 2π.
size: 32

# The factor on the Laplacian of the vorticity.
viscosity: 0.02

# The rate of the linear damping.
drag: 0.1

# The amplitude of the force on the vorticity, which is proportional to cos 4y.
forcing: 4.0

# Standard deviation of the observation noise.
obs_std: 0.5

# Every k-th point in each direction is observed, where k is this number.
observe_every: 4

# Time between observations. It is a multiple of the integrator's step, which is 0.05 at size 32.
dt: 1.0

# Number of observations in a simulation.
steps: 100

# `make conf` writes the lines above from the code.
