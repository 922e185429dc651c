_target_: models.double_well
