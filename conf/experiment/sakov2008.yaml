# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 as in Sakov and Oke (2008)

dim: 40
obs: identity
burn_in: 20
seeds: 10
model:
  start: first_axis
  prior_std: 0.03162277660168379  # variance 0.001
  diffusion: 0
  obs_std: 1
  dt: 0.05
  steps: 1001

sweeps:
  - method: ienks
    method.lag: 16
  - method: bsdef,eakf,var3d,climatology
  - method: ekf
    method.inflation: 1.0593  # the covariance grows tenfold in unit time
  - method: enkf
    method.samples: 40
    method.inflation: 1.06
  - method: etkf
    method.samples: 24
    method.inflation: 1.013
  - method: letkf
    method.samples: 7
    method.inflation: 1.04
    method.radius: 4
  - method: lienks
    method.samples: 10
    method.inflation: 1.02
    method.radius: 7.5
    method.lag: 8
    method.iterations: 3

source: DAPPER
record: {score: 0.17, by: a local iEnKS with 10 members}
published:
  - {method: ekf, score: 0.24}
  - {method: var3d, score: 0.41}
  - {method: climatology, score: 3.6}
  - {method: enkf, score: 0.22}
  - {method: etkf, score: 0.18}
  - {method: letkf, score: 0.22}
  - {method: lienks, score: 0.17}
