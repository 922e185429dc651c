# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 with cube-root observations

obs: cbrt

hydra:
  sweeper:
    params:
      dim: 10,15,20
      method: bsdef,bsdef_paper,apf,enkf

source: Archibald and Bao
published:
  - {method: bsdef, dim: 10, score: 3.92}
  - {method: bsdef, dim: 15, score: 4.77}
  - {method: bsdef, dim: 20, score: 5.40}
  - {method: bsdef_paper, dim: 10, score: 3.92}
  - {method: bsdef_paper, dim: 15, score: 4.77}
  - {method: bsdef_paper, dim: 20, score: 5.40}
  - {method: apf, dim: 10, score: 7.79}
  - {method: apf, dim: 15, score: 15.17}
  - {method: apf, dim: 20, score: 23.51}
  - {method: enkf, dim: 10, score: 21.21}
  - {method: enkf, dim: 15, score: 23.13}
  - {method: enkf, dim: 20, score: 25.20}
