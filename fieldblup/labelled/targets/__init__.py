"""What a caller asks for: where, and which outputs.

`along` reads the forms that a target has. `placed` makes its grid, samples its covariates and its mask, and brings it
into the field's reference system by a `reprojection`. A `request` then turns it into arrays, and labels the result.
`answers` computes one block of those arrays, as the `outputs` that were asked for.
"""
