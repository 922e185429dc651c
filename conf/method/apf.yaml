_target_: filters.apf.AuxiliaryParticleFilter
