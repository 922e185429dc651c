_target_: filters.bsdef.BackwardSDEFilter
