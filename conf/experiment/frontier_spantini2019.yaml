# @package _global_
defaults:
  - override /model: lorenz96

title: Error against cost on Lorenz-96 half observed at long intervals

dim: 40
obs: identity
burn_in: 20
seeds: 10
model:
  observe_every: 2
  obs_std: 0.7071067811865476  # variance 0.5
  start: first_axis
  prior_std: 0.31622776601683794  # variance 0.1
  diffusion: 0
  dt: 0.4
  substeps: 20
  steps: 250

sweeps:
  - method: bsdef
    method.samples: 100,200,400,1000
  - method: bsdef
    method.samples: 100,200
    method.lag: 1
  - method: ienks
    method.samples: 40,60,100,200,400
  - method: enkf,etkf,engmf
    method.samples: 100,300,1000
    method.inflation: adaptive
  - method: letkf,eakf
    method.samples: 20,50,150
    method.inflation: adaptive
  - method: ensf
    method.samples: 10,20
  - method: pf,apf,bsdef_paper
    method.samples: 300,2000
  - method: ekf
    method.inflation: adaptive
  - method: ukf,var3d,climatology
