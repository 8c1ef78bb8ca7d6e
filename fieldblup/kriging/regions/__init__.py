"""Means over polygons and along lines: Theorem 2.2 for L = Σ wᵢLᵢ, on nodes that are fine enough for the integral.

`rules` divides a region into weighted nodes, `means` gives the BLUP of any weighted sum and its error, and `windows`
picks the part of a large grid that a region needs. `transformed_cells` is for cell means under a transform.
"""
