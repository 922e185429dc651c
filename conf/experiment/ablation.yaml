# @package _global_
defaults:
  - override /method: bsdef

title: What each part of BSDEF is worth

sweeps:
  - model: lorenz96
    dim: 20
    seeds: 20
  - model: lorenz96
    dim: 20
    seeds: 20
    method.density_values: false
  - model: lorenz96
    dim: 20
    seeds: 20
    method.backward: euler,none
  - model: lorenz96
    dim: 20
    seeds: 20
    method.backward_draws: 10
  - model: lorenz96
    dim: 20
    seeds: 20
    method.covariance: diagonal
  - model: lorenz96
    dim: 20
    seeds: 20
    method.antithetic: false
  - model: lorenz96
    dim: 20
    seeds: 20
    method.guide: false
  - model: double_well
    seeds: 20
  - model: double_well
    seeds: 20
    method.density_values: false
  - model: double_well
    seeds: 20
    method.kernels: 1
  - model: double_well
    seeds: 20
    method.divergence: false
  - model: lorenz63
    model.steps: 200
    seeds: 10
  - model: lorenz63
    model.steps: 200
    seeds: 10
    method.density_values: false
  - model: lorenz63
    model.steps: 200
    seeds: 10
    method.kernels: 1
  - model: lorenz63
    model.steps: 200
    seeds: 10
    method.lag: 0
