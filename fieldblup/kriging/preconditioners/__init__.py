"""Approximate inverses that speed up conjugate gradients and leave their answer alone.

`multiscale` is for an even grid, and `gap_precision` for the gaps of a lattice. That for any sites is `near.vecchia`.
"""
