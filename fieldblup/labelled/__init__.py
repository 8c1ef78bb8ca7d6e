"""Model, Design and Field: xarray objects to arrays and back.

A call goes through these modules:

1. `channels` takes the user's arrays and `frames` their tables; `decoding` turns stored codes into values and gaps.
   `along`, `roles` and `position_names` decide which coordinates a call without a model is about.
2. `layout` makes `Sites` and rows of values, once a call; `Layout.under` gives the same data under another model.
   Several variables are one array (`variables`), in which the variable is one more coordinate.
3. `automatic` and `estimation` hand those arrays to `selection` and `fitting`, which see a model as a `Specification`
   and change it by `replace` alone. `filling` first asks `series` whether time should join the model.
4. `conditioned` holds what a `Field` and its `Design` share: `kriging.stack` groups the slices that share their gaps,
   and `kriging.solvers` chooses a solver for each group.
5. `targets` reads the targets, and `kriging.predictor` cuts them into tiles; `graph` makes a lazy result's tasks.
6. `answers` turns a tile's mean and error into a distribution, `outputs` makes the named outputs from that, and
   `metadata` describes them.

A new output is an `Output` in `outputs`, listed in `OUTPUTS` and `asked_for`. A new part of a model is a field of
`Specification`, which the constructor of `Model`, its comparison and `model.storage` must take up.
"""
