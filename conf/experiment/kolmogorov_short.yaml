# @package _global_
defaults:
  - override /model: kolmogorov

title: Kolmogorov flow, observed once in each unit of time

burn_in: 20
seeds: 5
keep_every: 10
model:
  dt: 1
  steps: 100

# The leading rivals were tuned on seed 100. The other settings are rough, and some are untried.
sweeps:
  - method: bsdef
    method.budget: 40
  - method: letkf
    method.samples: 40
    method.inflation: 1.02
    method.radius: 8
    method.rtps: 0
