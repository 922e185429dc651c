_target_: filters.ensf.EnsembleScoreFilter
