"""The first step: the models that are worth trying.

`domain` describes the coordinates and builds kernels on them. `maps`, `series` and `secondary` list the candidates of
each kind of job, and `transforms` the transforms that suit an amount. Nothing here fits or judges a model.
"""
