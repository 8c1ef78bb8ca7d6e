"""Products with a covariance matrix K(target, source) that is never formed whole.

Callers use `transfer.Transfer`. It picks from `transfer.OPERATORS`, each of which is a `base.CovarianceOperator`: a
new way to compute the sums is one such class and one entry in that list. `lags`, `phases` and `near_field` are the
parts of the operators on even grids.
"""
