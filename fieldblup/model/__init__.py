"""What a model is made of, without any data: `kernels`, `trend`, `noise` and `transforms`.

`specification` holds those parts together, and `storage` writes and reads them. `distribution` turns a mean and an
error under a transform into quantiles and probabilities, and `several_transforms` does so for several variables.
"""
