# @package _global_
defaults:
  - override /model: lorenz96

title: Error against cost on the Lorenz-96 of Archibald and Bao

dim: 20
seeds: 50

sweeps:
  - method: bsdef
    method.samples: 50,100,300,1000
  - method: enkf,etkf,engmf
    method.samples: 50,150,500,2000
  - method: ienks,letkf,eakf
    method.samples: 20,50,150
  - method: ensf
    method.samples: 20,50
  - method: pf
    method.samples: 300,2000,10000
  - method: apf
    method.samples: 300,2000
  - method: bsdef_paper
    method.samples: 100,500
  - method: ekf,ukf,var3d,climatology
