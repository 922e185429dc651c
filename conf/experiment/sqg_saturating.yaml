# @package _global_
defaults:
  - override /model: sqg

title: Surface quasi-geostrophic turbulence, with a saturating sensor
tuning: false

obs: arctan
burn_in: 150
seeds: 5
keep_every: 10
model:
  dt: 3
  obs_std: 0.01
  observed_share: 0.25
  steps: 100

# The leading rivals were tuned on seed 100. The other settings are rough, and some are untried.
sweeps:
  - method: bsdef
    method.budget: 20
  - method: letkf
    method.samples: 20
    method.radius: 1240
    method.rtps: 0.9
  - method: rhf
    method.samples: 20
    method.inflation: 1
    method.radius: 450
    method.rtps: 0.55
  - method: lpf
    method.samples: 20
    method.inflation: 1
    method.radius: 300
    method.rtps: 0.5
  - method: ensf
    method.samples: 20

source: the set-up of arXiv 2512.00252
