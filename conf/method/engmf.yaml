_target_: filters.engmf.EnsembleMixtureFilter
