_target_: models.lennard_jones
