"""Observations without values: their standard error, their measures, and where to observe next.

`design` holds `Design`, whose longer methods are worked out in `continuous` and `next_sites`, and `planning` seeks the
coarsest grid among designs. `measure` holds `Measure`, which `measure_support` puts on labels and `integrals` applies
to data and to functions.
"""
