# @package _global_
defaults:
  - override /model: sqg

title: Surface quasi-geostrophic turbulence, with a sensor that loses the sign

obs: square
burn_in: 150
seeds: 5
keep_every: 10
model:
  dt: 3
  obs_std: 1
  observed_share: 0.25
  steps: 100

# The leading rival was tuned on seeds 100 to 102, and lienks and lpf on seed 101. The other settings are rough.
sweeps:
  - method: bsdef
    method.budget: 20
  - method: letkf
    method.samples: 20
    method.radius: 550
    method.rtps: 0.7
  - method: lienks
    method.samples: 10
    method.iterations: 2
    method.inflation: 1
    method.radius: 400
    method.rtps: 0.46
  - method: rhf
    method.samples: 20
    method.inflation: 1
    method.radius: 600
    method.rtps: 0.65
  - method: lpf
    method.samples: 20
    method.inflation: 1
    method.radius: 390
    method.rtps: 0.48
  - method: ensf
    method.samples: 20

source: the set-up of arXiv 2512.00252
