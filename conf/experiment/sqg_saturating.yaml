# @package _global_
defaults:
  - override /model: sqg

title: Surface quasi-geostrophic turbulence, with a saturating sensor

obs: arctan
burn_in: 150
seeds: 5
keep_every: 10
model:
  dt: 3
  obs_std: 0.01
  observed_share: 0.25
  steps: 100

# The leading rival was tuned on seeds 100 to 102, and lpf on seed 101. The other settings are rough.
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
    method.radius: 390
    method.rtps: 0.74
  - method: ensf
    method.samples: 20

source: the set-up of arXiv 2512.00252
