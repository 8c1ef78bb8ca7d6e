"""The third step: values are withheld, and a fitted model predicts them.

Each way of withholding is a `Holdout`, whose `errors(fit)` gives `HoldoutErrors`; both are in `errors`. A map withholds
`cells` of a grid or scattered `sites`, and predicts both through `conditional`; `units` says which sites go together.
A `series` withholds values in the shape of its gaps. With `secondary` variables, values of the first are withheld.
"""
