# @package _global_
defaults:
  - override /model: two_scale_slow

title: Two-scale Lorenz-96 as in Wilks (2005), filtered without its fast variables

truth: two_scale
burn_in: 10
seeds: 10

sweeps:
  - method: bsdef
  - method: etkf
    method.samples: 100
    method.inflation: 1.2,1.3,1.4,1.5,1.7,2,adaptive
