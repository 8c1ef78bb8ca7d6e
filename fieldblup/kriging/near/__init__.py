"""Nearest neighbours, and the many small kriging systems on them.

Two modules do the numerical work: `neighbours` says what distance is and searches by it, and `systems` builds and
factors the systems of an index of neighbourhoods. The others choose that index for a purpose:

- `search`: a user's rules for a moving neighbourhood;
- `neighbourhoods`: the bound on the error that the iterative solvers report;
- `vecchia`: a sparse approximation of the inverse covariance;
- `terms` and `conditionals`: the predictions that a fit repeats under one kernel after another;
- `distance`: which targets lie too far from the data.
"""
