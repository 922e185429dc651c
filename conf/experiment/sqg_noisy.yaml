# @package _global_
defaults:
  - override /model: sqg

title: Surface quasi-geostrophic turbulence, with noisy reports

obs: identity
burn_in: 150
seeds: 5
keep_every: 10
model:
  dt: 3
  obs_std: 5
  observed_share: 0.25
  steps: 100

# The leading rival was tuned on seeds 100 to 102, and lienks and lpf on seed 101. The other settings are rough.
sweeps:
  - method: bsdef
    method.budget: 20
  - method: letkf
    method.samples: 20
    method.radius: 600
    method.rtps: 0.55
  - method: lienks
    method.samples: 10
    method.iterations: 2
    method.inflation: 1
    method.radius: 350
    method.rtps: 0.72
  - method: rhf
    method.samples: 20
    method.inflation: 1
    method.radius: 600
    method.rtps: 0.6
  - method: lpf
    method.samples: 20
    method.inflation: 1
    method.radius: 450
    method.rtps: 0.7
  - method: ensf
    method.samples: 20

source: the set-up of arXiv 2512.00252
