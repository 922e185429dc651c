# The quasi-geostrophic ocean of Sakov and Oke (2008), with the stream function as the state.
#
# Distances are in grid points. The truth and the members start from 400 states of a long run. The reports lie
# on tracks like a satellite's, which are shifted at random at each time, in the same way for all seeds.
_target_: models.qg

# Grid points along each side of the basin, with both coasts. Valid: a whole number of at least 9.
size: 129

# The factor on the third power of the Laplacian, at size 129. On a coarser grid it grows as the fourth power
# of the spacing. Valid: a finite number of at least 0.
friction: 2.0e-12

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 2.0

# Number of values that are observed at each time. Valid: a whole number of at least 1.
reports: 300

# Time between observations. It is a multiple of the integrator's step, which is 1.25. Valid: a finite number
# above 0.
dt: 5.0

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 300

# `make conf` writes the lines above from the code.
