"""One factor of a product kernel on its own sites: the axes that the tensor-product solvers combine.

Without noise an axis is a `base.Axis`: dense for any kernel, `banded` for a Markov kernel, or an `interval` that is
observed continuously. With noise it is diagonalised (`eigen`) or filtered (`kalman`). The Markov axes share `states`,
and the arithmetic on stacks of small matrices in `linalg.stacks`.
"""
