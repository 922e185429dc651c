# The kernel-learning backward SDE filter (BSDEF).
#
# It learns its kernels where the backward solve lands, some observations in the past. The settings that are
# marked as ablations each take one part away from the full form, to measure what it is worth.
_target_: filters.bsdef.BackwardSDEFilter

# Paths in a pass that is weighed; one that linearises has at most half as many. By default 1,000 up to d=7.
# Beyond that it is 5·d, or 25·d with process noise, and at least 200. A model with its own likelihood takes
# 100·d, and at least 1,000. The local form takes 200 members, or 50 for a simulator or a model with a layout.
# A budget changes these defaults to suit it. Valid: a whole number of at least 2.
samples: null

# The most kernels in the mixture. By default 16. Valid: a whole number of at least 1.
kernels: null

# Whether to store the kernels of every step, for `pipeline.density`. Valid: true or false.
keep_kernels: false

# The most iterations of the linearisation, and also the most of the weighing. Valid: a whole number of at
# least 1.
rounds: 8

# Effective share of the samples below which the weights are tempered and more paths are drawn. Valid: a
# finite number of at least 0 and at most 1.
ess_target: 0.3

# Least eigenvalue of a kernel's correlation matrix, where the process noise has no density. 0 is no floor.
# Valid: a finite number of at least 0 and at most 1.
floor: 0.0

# Ablation. "inverse" undoes the model's own steps, "euler" steps back as the paper prints it, and "none"
# weighs by the likelihood alone. Valid: one of inverse, euler, none.
backward: inverse

# Ablation. Draws that sample the backward expectation. 0 is the exact form. Valid: a whole number of at least
# 0.
backward_draws: 0

# Ablation. Whether the density values have their divergence term. Valid: true or false.
divergence: true

# Ablation. Whether the kernels' covariances are "full" or "diagonal". Valid: one of full, diagonal.
covariance: full

# Ablation. Whether the draws come in mirrored pairs. Valid: true or false.
antithetic: true

# Ablation. Whether iterated linearisation places the paths. Valid: true or false.
guide: true

# Ablation. Whether a linear update steps in when the weights collapse or are not needed. Valid: true or
# false.
fallback: true

# The most observations that the kernels may stay behind. The lag adapts below this. Valid: a whole number of
# at least 0.
lag: 24

# How much the kernels' variances grow for each unit of excess in the normalised innovation squared. 0 is
# never. Valid: a finite number of at least 0.
widening: 0.3

# Ablation. Whether density values weigh the paths or the members. Without them, only the linear update is
# left. Valid: true or false.
density_values: true

# Ablation. Whether a single kernel in many dimensions takes in each observation one step late. Valid: true or
# false.
pending: true

# How many whole paths to store as `smoothed_path`, with smooth=true. Valid: a whole number of at least 0.
keep_paths: 0

# Whether it takes the local form, an ensemble with learned tapers, whose work is linear in d. By default it
# does if d is over 256, or over 64 with a layout, or if the budget is too small for full covariances. Valid:
# true or false.
localise: null

# It has no effect, because the local form learns its reach. Valid: a whole number of at least 2.
neighbours: 32

# The most runs of the model, each over one interval, for each observation. The members, the passes and the
# lag keep within it. By default there is no bound, but the local form takes at most four runs for each
# member. Valid: a whole number of at least 1 or null.
budget: null

# Whether the full form hands over to the local form once a void has lasted for 40 observations. By default it
# does from d=8 on, if the local form is possible and `localise` is not given. Valid: true or false.
hand_over: null

# `make conf` writes the lines above from the code.
