# @package _global_
defaults:
  - override /model: stochastic_volatility

title: Stochastic volatility

seeds: 20

hydra:
  sweeper:
    params:
      method: bsdef,pf,apf,grid
