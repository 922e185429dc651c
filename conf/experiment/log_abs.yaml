# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 seen through ln |x|

dim: 40
obs: log_abs
burn_in: 20
seeds: 10
model:
  obs_std: 1
  start: attractor
  prior_std: 0.5
  diffusion: 0
  dt: 0.05
  steps: 1000

sweeps:
  - method: bsdef
  - method: enkf
    method.samples: 1000
  - method: letkf
    method.samples: 100
    method.inflation: adaptive
