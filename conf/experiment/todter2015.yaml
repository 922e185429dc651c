# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 with Laplace noise, as in Tödter and Ahrens (2015)

dim: 80
obs: identity
burn_in: 20
seeds: 10
model:
  observe_every: 2
  obs_std: 1
  obs_noise: laplace
  start: zero
  prior_std: 0.03162277660168379  # variance 0.001
  diffusion: 0
  dt: 0.1
  substeps: 2
  steps: 1000

sweeps:
  - method: bsdef
  - method: ienks
    method.lag: 8
  - method: letkf
    method.samples: 20
    method.inflation: 1.04
    method.radius: 5

source: DAPPER
record: {score: 0.43, by: an LETKF with 80 members}
published:
  - {method: letkf, score: 0.44}
