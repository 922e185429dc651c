# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 fully observed at intervals of 0.6

dim: 40
obs: identity
burn_in: 20
seeds: 10
model:
  obs_std: 1
  start: first_axis
  prior_std: 0.03162277660168379  # variance 0.001
  diffusion: 0
  dt: 0.6
  substeps: 12
  steps: 1001

sweeps:
  - method: bsdef,ienks
  - method: ienks
    method.samples: 25
    method.inflation: 1.2
    method.lag: 1

source: DAPPER
record: {score: 0.46, by: an iterative ensemble Kalman filter with 25 members}
published:
  - {method: ienks, samples: 25, score: 0.46}
