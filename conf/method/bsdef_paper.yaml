# BSDEF exactly as the paper prints it, for comparison.
#
# On the paper's problems, the settings that are left open take the paper's values.
_target_: filters.bsdef.PrintedBackwardSDEFilter

# Number of samples. By default 100·d, and at least 1,000. Valid: a whole number of at least 2.
samples: null

# Number of kernels. By default 8. Valid: a whole number of at least 1.
kernels: null

# Whether to store the kernels of every step, for `pipeline.density`. Valid: true or false.
keep_kernels: false

# Fixed-point iterations, the paper's L. Valid: a whole number of at least 1.
iterations: 10

# Steps of stochastic gradient descent, the paper's J. Valid: a whole number of at least 1.
descent_steps: 100

# Learning rate of the descent. Valid: a finite number above 0.
rate: 0.01

# Reading of the paper's constant C. The values "sum" to 1, or "peak" at 1, or are divided by the "evidence".
# Valid: one of sum, peak, evidence.
normaliser: sum

# Reading of the resampling variance. It is λ²/2 as the "kernel" implies, or λ ("lambda") as the text says.
# Valid: one of kernel, lambda.
variance: kernel

# Each kernel's α before the descent. By default 1. Valid: a finite number above 0.
initial_weight: null

# Each kernel's λ before the descent. By default 1. Valid: a finite number above 0.
initial_width: null

# Published settings for these models. They replace null.
_by_model_:
  - {model: lorenz96, dim: 10, samples: 800, kernels: 10}
  - {model: lorenz96, dim: 15, samples: 1000, kernels: 15}
  - {model: lorenz96, dim: 20, samples: 1500, kernels: 20}
  - {model: lennard_jones, samples: 200, kernels: 4, initial_weight: 0.5, initial_width: 2.0}
  - {model: synthetic, samples: 500, kernels: 4, initial_weight: 0.5, initial_width: 2.0}

# `make conf` writes the lines above from the code.
