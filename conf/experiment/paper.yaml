# @package _global_
title: The four studies of Archibald and Bao

hydra:
  sweeper:
    params:
      experiment: synthetic,lennard_jones,lorenz96_linear,lorenz96_cubic
