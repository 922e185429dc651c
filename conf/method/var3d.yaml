_target_: filters.var3d.Var3D
