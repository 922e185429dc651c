_target_: filters.eakf.EnsembleAdjustmentFilter
