"""The algebra of a series of maps, which the solvers `series` and `series-windows` use.

`kernel` sorts a kernel's terms by what they are in space, `modes` inverts the covariance of a complete series, `gaps`
corrects that for missing values, and `windows` cuts a large series into parts.
"""
