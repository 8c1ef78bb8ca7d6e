"""Observations predicted from the others, on the engine's arrays.

`cross_validation` withholds them one by one (`leave_one_out`) or in `folds`, and `outliers` reads the errors. The
hold-outs by which a model is chosen belong to `selection/`.
"""
