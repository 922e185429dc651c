# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 as in Sakov and Oke (2008), filtered with forcing 7 in place of 8

dim: 40
obs: identity
burn_in: 20
seeds: 10
truth:
  forcing: 8
model:
  forcing: 7
  start: first_axis
  prior_std: 0.03162277660168379  # variance 0.001
  diffusion: 0
  obs_std: 1
  dt: 0.05
  steps: 1001

sweeps:
  - method: bsdef
  - method: etkf
    method.samples: 100
    method.inflation: 1.05,1.1,1.15,1.2,1.3,adaptive
