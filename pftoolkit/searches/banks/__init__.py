"""Which templates a search tries: the parameter space, its metric, and the grids over it."""
