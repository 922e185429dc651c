# @package _global_
defaults:
  - override /model: qg

title: The quasi-geostrophic ocean of Sakov and Oke (2008)

burn_in: 250
seeds: 5
keep_every: 10

# The leading rivals were tuned on seed 100. The other settings are rough, and some are untried.
sweeps:
  - method: bsdef
  - method: letkf
    method.samples: 25
    method.inflation: 1.04
    method.radius: 10
    method.rtps: 0
  - method: eakf
    method.samples: 25
    method.inflation: 1.03
    method.radius: 10
    method.rtps: 0
  - method: lienks
    method.samples: 25
    method.inflation: 1.02
    method.radius: 9
    method.rtps: 0
    method.lag: 2
    method.iterations: 1
  - method: letkf
    method.samples: 50
    method.inflation: 1.02
    method.radius: 14
    method.rtps: 0

source: DAPPER
record: {score: 0.51, by: an LETKF with 45 members}
published:
  - {method: letkf, samples: 25, score: 0.64}
  - {method: eakf, score: 0.58}
  - {method: lienks, score: 0.59}
