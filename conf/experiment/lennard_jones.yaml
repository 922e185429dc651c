# @package _global_
defaults:
  - override /model: lennard_jones

title: The Lennard-Jones atom
# The path drawn is that of the lowest seed whose truth jumps by more than this in one step, twice.
kick: 0.2

seeds: 100

hydra:
  sweeper:
    params:
      method: bsdef,bsdef_paper,apf,enkf
