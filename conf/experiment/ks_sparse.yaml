# @package _global_
defaults:
  - override /model: kuramoto_sivashinsky
title: Kuramoto–Sivashinsky with every eighth point observed, as in Bach and others (2025)
seeds: 10
burn_in: 50
model:
  observe_every: 8
  obs_std: 1
  prior_std: 1
  substeps: 4
  steps: 1000
budget: 20
trials: 24
sweeps:
  - method: letkf,lgetkf,eakf
source: Bach and others, arXiv 2504.17836, with their own tuning
record: {score: 0.92, by: an LETKF with 100 members}
