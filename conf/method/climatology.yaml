_target_: filters.climatology.Climatology
