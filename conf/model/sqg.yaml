# Surface quasi-geostrophic turbulence, with the temperature of two surfaces in kelvin as the state.
#
# Time is in hours and distances are in km. The truth starts in the climate, after 300 days. The prior is that
# state plus white noise.
_target_: models.sqg

# Grid points along each side of the periodic square, whose length is 20,000 km. Valid: a whole number of at
# least 8.
size: 64

# The function through which each observed value x is seen. "square" is (x/7)². Valid: one of identity,
# arctan, square.
obs: identity

# The factor on the Jacobian. The papers' equations have 1, but their public code in effect has 2.25, because
# it does not rescale after its padded transform. Valid: a finite number above 0.
advection: 2.25

# Standard deviation of the observation noise. Valid: a finite number above 0.
obs_std: 1.0

# The share of the grid points that are observed. They are random, fixed in time, and the same on both
# surfaces and for all seeds. Valid: a finite number of at least 0 and at most 1.
observed_share: 1.0

# Standard deviation of the prior, for each component. Valid: a finite number above 0.
prior_std: 3.06

# Hours between observations. It is a multiple of the integrator's step, which is 20 minutes at size 64.
# Valid: a finite number above 0.
dt: 12.0

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 300

# `make conf` writes the lines above from the code.
