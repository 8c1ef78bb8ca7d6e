"""`Model`, `Field` and `Design`: xarray objects to arrays and back.

1. `options` declares the options of a call, by the means in `declaring`.
2. `inputs/` checks the observations and lays them out as sites and rows of values, once a call.
3. `auto/` hands those to `selection` if a model is to be chosen.
4. `targets/` places the targets, and turns what is asked of them into arrays.
5. `results/` holds the conditioned state, answers a request at once or as a Dask graph, and describes the answer.

`tasks/`, `designs/` and `variograms/` have what is done beside predicting at points.

A new output is an `Output` in `targets/outputs`. A new part of a model is a field of `Specification`, which the
constructor of `Model`, its comparison and `model.storage` must take up.
"""
