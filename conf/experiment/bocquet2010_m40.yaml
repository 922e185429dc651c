# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 with forty variables, as in Bocquet, Pires and Wu (2010)

dim: 40
obs: identity
burn_in: 20
seeds: 10
model:
  observe_every: 2
  obs_std: 1.5
  start: zero
  prior_std: 0.03162277660168379  # variance 0.001
  diffusion: 0
  dt: 0.05
  steps: 1280

sweeps:
  - method: bsdef
  - method: ienks
    method.lag: 16
  - method: ienks
    method.samples: 19
    method.inflation: 1.04
  - method: etkf
    method.samples: 24
    method.inflation: adaptive

source: DAPPER, whose 0.58 is of the finite-size EnKF
record: {score: 0.45, by: an iterative ensemble Kalman smoother with adaptive inflation}
published:
  - {method: ienks, samples: 19, score: 0.46}
  - {method: etkf, score: 0.58}
