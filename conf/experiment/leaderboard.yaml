# @package _global_
title: Every method on every problem, with default settings
skip_unsuitable: true

seeds: 20

hydra:
  sweeper:
    params:
      method: glob(*,exclude=file)

sweeps:
  - model: lorenz96
    dim: 10,40
  - model: lorenz63
    burn_in: 16
    model.steps: 400
  - model: double_well
    dim: 1,2
  - model: synthetic
  - model: lennard_jones
  - model: linear
    dim: 10
