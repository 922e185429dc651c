# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 half observed at long intervals, as in Spantini, Baptista and Marzouk (2019)

dim: 40
obs: identity
burn_in: 20
seeds: 10
model:
  observe_every: 2
  obs_std: 0.7071067811865476  # variance 0.5
  start: first_axis
  prior_std: 0.31622776601683794  # variance 0.1
  diffusion: 0
  dt: 0.4
  substeps: 20
  steps: 2001

sweeps:
  - method: bsdef
  - method: ienks
    method.samples: 100
  - method: etkf
    method.samples: 100
    method.inflation: 1.1
  - method: letkf
    method.samples: 100
    method.inflation: 1.02
    method.radius: 4

source: DAPPER
record: {score: 0.43, by: an iterative ensemble Kalman smoother with 100 members}
published:
  - {method: ienks, score: 0.43}
  - {method: etkf, score: 0.97}
  - {method: letkf, score: 0.84}
