# Bearings-only tracking of a target with nearly constant velocity.
_target_: models.bearings

# Radius of the observer's circle.
radius: 1.0

# The observer's angular speed, in radians for each unit of time.
turn_rate: 0.2

# σ of the noise on each component of the velocity.
diffusion: 0.005

# Standard deviation of a bearing, in radians.
obs_std: 0.025

# Standard deviation of the prior, for the position.
position_std: 1.5

# Standard deviation of the prior, for the velocity.
velocity_std: 0.05

# Time between observations.
dt: 1.0

# Number of observations in a simulation.
steps: 40

# Distribution of the observation noise. Student's has five degrees of freedom. It is one of gaussian,
# laplace, student.
obs_noise: gaussian

# `make conf` writes the lines above from the code.
