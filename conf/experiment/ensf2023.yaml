# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 seen through arctan, as in Bao, Zhang and Zhang (2023)

dim: 100
obs: arctan
burn_in: 10
seeds: 10
model:
  start: spun_up
  prior_std: 1
  diffusion: 0
  obs_std: 0.05
  dt: 0.1
  substeps: 10
  steps: 150

sweeps:
  - method: ensf
    method.samples: 20
    method.clip: 50

source: Bao, Zhang and Zhang
published:
  - {method: ensf, score: 0.193}
