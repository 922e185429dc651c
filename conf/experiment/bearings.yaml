# @package _global_
defaults:
  - override /model: bearings

title: Bearings-only tracking

seeds: 20

hydra:
  sweeper:
    params:
      method: bsdef,pf,ekf,ukf,enkf,ienks
