# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 with every fourth variable observed, as in Bach and others (2025)

dim: 40
obs: identity
seeds: 10
model:
  observe_every: 4
  obs_std: 1
  start: attractor
  prior_std: 1
  diffusion: 0
  dt: 0.15
  substeps: 5
  steps: 1500

sweeps:
  - method: bsdef,ienks
  - method: letkf
    method.samples: 100
    method.inflation: adaptive
    method.radius: 4

source: Bach and others, arXiv 2504.17836, with their own tuning
record: {score: 1.15, by: 'a learned filter with 100 members (read off a figure, within 0.03)'}
published:
  - {method: letkf, score: 1.30}
  - {method: ienks, score: 3.1}
