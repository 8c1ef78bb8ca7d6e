"""Realisations of a field, on NumPy arrays, and the distributions that are found by simulating.

`roots` and `circulant` turn white noise into a draw of one factor, `drawing` puts those together and conditions them
on data, and `realisations` numbers and seeds them. `sums` and `regions` give weighted sums under a transform.
"""
