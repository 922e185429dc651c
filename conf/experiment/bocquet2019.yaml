# @package _global_
defaults:
  - override /model: kuramoto_sivashinsky

title: Kuramoto–Sivashinsky on 128 points

burn_in: 200
seeds: 10
model:
  steps: 800

sweeps:
  - method: bsdef
    seeds: 2  # a run takes a minute
  - method: etkf
    method.samples: 20
    method.inflation: 1.03
  - method: letkf
    method.samples: 16
    method.inflation: 1.02
    method.radius: 28  # a half-width of 51 points

source: DAPPER, over 20,000 observations
record: {score: 0.11, by: an LETKF with 16 members}
published:
  - {method: etkf, score: 0.115}
  - {method: letkf, score: 0.11}
