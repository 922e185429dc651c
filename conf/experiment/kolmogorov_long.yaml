# @package _global_
defaults:
  - override /model: kolmogorov

title: Kolmogorov flow, observed once in four units of time

burn_in: 60
seeds: 5
keep_every: 10
model:
  dt: 4
  steps: 75

# The leading rivals were tuned on seed 100. The other settings are rough, and some are untried.
sweeps:
  - method: bsdef
  - method: lienks
    method.samples: 53
    method.iterations: 3
    method.inflation: 1.05
    method.radius: 6
    method.rtps: 0
