# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 at an interval of 0.2, as in Bocquet and Sakov (2013)

dim: 40
obs: identity
burn_in: 20
seeds: 5
model:
  start: attractor
  prior_std: 1
  diffusion: 0
  obs_std: 1
  dt: 0.2
  substeps: 4
  steps: 600

# The scales were tuned on seed 100.
sweeps:
  - method: var4d
    method.background: static
    method.lag: 1
    method.scale: 0.015
  - method: var4d
    method.background: static
    method.lag: 4
    method.scale: 0.002
  - method: var4d,bsdef

source: DAPPER
published:
  - {method: var4d, background: static, lag: 1, score: 0.46}
  - {method: var4d, background: static, lag: 4, score: 0.37}
