"""Where to observe, on NumPy arrays.

What is here asks the predictors of `kriging` for their errors, and needs no values. Its labels are in
`labelled/designs/`.
"""
