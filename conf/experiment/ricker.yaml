# @package _global_
defaults:
  - override /model: ricker

title: Ricker's population model with Poisson counts

seeds: 20

hydra:
  sweeper:
    params:
      method: bsdef,pf,apf,grid
