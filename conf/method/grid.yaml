_target_: filters.grid.GridFilter
