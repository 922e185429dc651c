# @package _global_
title: Error against cost for every method, on three problems

hydra:
  sweeper:
    params:
      experiment: frontier_paper,frontier_spantini2019,frontier_lorenz63
