# @package _global_
defaults:
  - override /model: lorenz63

title: Lorenz-63 as in Sakov, Oliver and Bertino (2012)

burn_in: 16
seeds: 10

sweeps:
  - method: enkf
    method.samples: 100
    method.inflation: 1.01
  - method: etkf
    method.samples: 10
    method.inflation: 1.02
  - method: pf
    method.samples: 800
    method.threshold: 0.2
    method.jitter: 0.9
  - method: ienks
    method.samples: 10
    method.inflation: 1.02
    method.lag: 1
  - method: bsdef
    method.samples: 800

source: DAPPER
record: {score: 0.27, by: "a particle filter with 4,000 particles"}
published:
  - {method: ienks, score: 0.31}
  - {method: enkf, score: 0.56}
  - {method: etkf, score: 0.60}
  - {method: pf, score: 0.28}
