# @package _global_
defaults:
  - override /model: sqg

title: Surface quasi-geostrophic turbulence, observed everywhere

obs: identity
burn_in: 360
seeds: 5
keep_every: 10
model:
  dt: 12
  obs_std: 1
  steps: 300

# The leading rivals were tuned on seed 100. The other settings are rough, and some are untried.
sweeps:
  - method: bsdef
    method.budget: 20
  - method: letkf
    method.samples: 20
    method.radius: 600
    method.rtps: 0.4
  - method: rhf
    method.samples: 20
    method.inflation: 1
    method.radius: 600
    method.rtps: 0.4
  - method: lpf
    method.samples: 20
    method.inflation: 1
    method.radius: 300
    method.rtps: 0.6
  - method: ensf
    method.samples: 20

source: Bao and others, arXiv 2404.00844
