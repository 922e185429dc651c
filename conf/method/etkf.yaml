_target_: filters.etkf.EnsembleTransformFilter
