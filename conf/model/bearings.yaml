# Bearings-only tracking of a target with nearly constant velocity.
#
# The state is the position (east, north) and the velocity. The target starts near (−6, 2) and heads south,
# so its bearing crosses ±π. The observer circles the origin, which is what makes the range observable.
_target_: models.bearings

# Radius of the observer's circle. Valid: a finite number of at least 0.
radius: 1.0

# The observer's angular speed, in radians for each unit of time. Valid: a finite number.
turn_rate: 0.2

# σ of the noise on each component of the velocity. Valid: a finite number of at least 0.
diffusion: 0.005

# Standard deviation of a bearing, in radians. Valid: a finite number above 0.
obs_std: 0.025

# Standard deviation of the prior, for the position. Valid: a finite number above 0.
position_std: 1.5

# Standard deviation of the prior, for the velocity. Valid: a finite number above 0.
velocity_std: 0.05

# Time between observations. Valid: a finite number above 0.
dt: 1.0

# Number of observations in a simulation. Valid: a whole number of at least 1.
steps: 40

# Distribution of the observation noise. Student's has five degrees of freedom. Valid: one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
