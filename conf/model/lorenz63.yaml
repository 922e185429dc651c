_target_: models.lorenz63
