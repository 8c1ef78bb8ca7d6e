"""Linear functionals of a field, and the signed measures that are made of them. Nothing here knows a kernel.

`sites` holds arrays of values, derivatives and cell means, and `supports` names their kinds. `regions` has the
intervals and cells that a user gives, `shapes` polygons and lines, and `trace` a continuous observation between its
samples. `signed` holds the weights of a design as measures, and `quadrature` the rules that integrate all of these.
"""
