"""The one way from options to a result, which the accessor, the commands and the regressor all take.

A `Call` (in `call`) is made from data, targets and `CallOptions`. Making it checks and places everything: `frames`
decides along which coordinates and in which system the field lies, and `layers` brings covariates and secondary
variables there. Only its `model` and `field` then fit anything, and `predict` and `fill` give the result.

`arrays` and `datasets` make the calls of `data.blup`, and `auto_model` that for a model alone.
"""
