# @package _global_
defaults:
  - override /model: lorenz96
title: Lorenz-96 with half of the ring never observed, as in Miyoshi (2011)
dim: 40
obs: identity
burn_in: 20
seeds: 10
model:
  observed: 20
  start: first_axis
  prior_std: 0.03162277660168379  # variance 0.001
  diffusion: 0
  obs_std: 1
  dt: 0.05
  steps: 1001
budget: 10
trials: 24
sweeps:
  - method: letkf,lgetkf,eakf
source: DAPPER
record: {score: 2.1, by: an LETKF with 10 members}
