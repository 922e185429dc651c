# The quasi-geostrophic ocean of Sakov and Oke (2008), with the stream function as the state.
_target_: models.qg

# Grid points along each side of the basin, with both coasts.
size: 129

# The factor on the third power of the Laplacian, at size 129. On a coarser grid it grows as the fourth power
# of the spacing.
friction: 2.0e-12

# Standard deviation of the observation noise.
obs_std: 2.0

# Number of values that are observed at each time.
reports: 300

# Time between observations. It is a multiple of the integrator's step, which is 1.25.
dt: 5.0

# Number of observations in a simulation.
steps: 300

# `make conf` writes the lines above from the code.
