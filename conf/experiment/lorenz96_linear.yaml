# @package _global_
defaults:
  - override /model: lorenz96

title: Lorenz-96 with linear observations

obs: identity

hydra:
  sweeper:
    params:
      dim: 10,15,20
      method: bsdef,bsdef_paper,apf,enkf
