"""The BLUP on NumPy arrays.

The modules at this level hold what every solver shares. `observations` and `basis` describe the problem, `blup` and
`mse` add the trend to a solver's simple kriging, `predictor` cuts the targets into tiles, and `stack` serves a batch
of slices. `solvers/` has the ways to solve the system, and the other folders have the parts that those are made of.
"""
