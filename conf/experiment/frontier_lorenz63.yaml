# @package _global_
defaults:
  - override /model: lorenz63

title: Error against cost on Lorenz-63

burn_in: 16
seeds: 10
model:
  steps: 300

sweeps:
  - method: bsdef
    method.samples: 100,300,1000
  - method: pf
    method.samples: 100,300,1000,4000
    method.threshold: 0.2
    method.jitter: 0.9
  - method: apf,engmf
    method.samples: 100,1000,4000
  - method: enkf,etkf,ienks
    method.samples: 10,30,100
    method.inflation: adaptive
  - method: bsdef_paper,ensf
    method.samples: 20,50
  - method: ekf
    method.inflation: adaptive
  - method: ukf,var3d,climatology
