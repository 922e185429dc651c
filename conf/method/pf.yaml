_target_: filters.pf.ParticleFilter
