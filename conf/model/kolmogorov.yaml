# Kolmogorov flow: forced turbulence in two dimensions, with the vorticity as the state.
#
# The truth starts in the flow's climate. The prior is that state plus a quarter of the climate's anomalies.
_target_: models.kolmogorov

# Grid points along each side of the periodic square, whose length is 2π. Valid: a whole number of at least
# 16.
size: 32

# The factor on the Laplacian of the vorticity. Valid: a finite number of at least 0.
viscosity: 0.02

# The rate of the linear damping. Valid: a finite number of at least 0.
drag: 0.1

# The amplitude of the force on the vorticity, which is proportional to cos 4y. Valid: a finite number.
forcing: 4.0

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 0.5

# Every k-th point in each direction is observed, where k is this number. Valid: a whole number of at least 1.
observe_every: 4

# Time between observations. It is a multiple of the integrator's step, which is 0.05 at size 32. Valid: a
# finite number above 0.
dt: 1.0

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 100

# `make conf` writes the lines above from the code.
