# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 with ten variables, as in Bocquet, Pires and Wu (2010)

dim: 10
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
    method.lag: 8
  - method: pf
    method.samples: 800
    method.threshold: 0.2
    method.jitter: 0.8

source: DAPPER
record: {score: 0.28, by: a particle filter with the optimal proposal}
published:
  - {method: pf, score: 0.29}
