"""A stationary kernel on an even grid, where every covariance is an entry of one table of lags.

`grid` has that table and the products with K. The other modules give the variance from windows of observations:
`window` kriges from one, `zone` says which window a target gets, `calibration` finds how large they must be, and
`variance` puts the parts together, near gaps too.
"""
