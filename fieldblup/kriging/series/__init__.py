"""The algebra of a series of maps, which the solvers `series` and `series-windows` use."""
