"""Labelled observations on their way to the engine: checked, decoded, and laid out as sites and rows of values.

1. `channels` makes one array of the values and one of each derivative, with `frames` for tables and `decoding` for
   stored codes. `variables` makes one array of several variables, and `pooling` one list of their sites. `blanks`
   makes such arrays for sites without values.
2. `layout` takes those apart. `scales` turns labels into floats, `columns` finds coordinates that differ between
   slices, `support` places cells and traces, and `covariates` and `transforming` ready the rest of the model.
3. `reader` checks a block of values and hands it to the engine. `estimation` samples such blocks for a fit.

The types of the public arguments stand beside their checks: `Data`, `Derivatives` and `DerivativeLike` in `channels`,
`NoiseLike` in `noise`, `SupportLike` in `support` and `SitesLike` in `blanks`. `TrendLike` is in
`fieldblup.model.trend`, and `TransformLike` in `fieldblup.model.transforms`.
"""
