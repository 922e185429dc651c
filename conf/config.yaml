# docs/configuration.md describes every key. The defaults of models and methods are in their code.
defaults:
  - model: lorenz96
  - method: bsdef
  - cluster: local
  - _self_

dim: null
obs: null
seeds: null
seed: null
burn_in: null
time_limit: null
store: outputs/results.zarr
report: true
