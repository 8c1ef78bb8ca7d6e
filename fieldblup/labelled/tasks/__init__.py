"""What a field or a model does beside predicting at points, one task to a module.

A task takes labelled arguments, has the engine do the work, and labels the result: cross-validation and its scores,
realisations with data and without, means over regions, and weighted sums.
"""
