"""Power grids: the swing model, meshes and optimal power flow."""
