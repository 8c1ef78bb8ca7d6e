"""The sizes past which fieldblup changes method or refuses."""

EXACT = 10_000
"""Observations, or gaps in a product grid, up to which the standard error is exact."""

DENSE = 25_000
"""Observations that `solver="dense"` accepts: a matrix of 5 GB."""

LEAVE_ONE_OUT = 2**30
"""Gaps (or extra observations) times cells of a product grid, up to which leave-one-out is in closed form."""

EAGER_CELLS = 500_000_000
"""Cells of a result that is not chunked: 8 GB for both outputs."""

SAMPLED_CELLS = 125_000_000
"""Targets at which a covariate or a mask is sampled from a raster, which is done in memory."""

TRANSFORMED_CELLS = 25_000_000
"""Targets that are transformed to another reference system, which is done in memory."""

AXIS_POINTS = 100_000_000
"""Points along one axis of a target grid given by a step or a refinement."""

TARGET_CELLS = 10**12
"""Cells of a target grid given by steps or a refinement: 16 TB for both outputs."""

EAGER_VALUES = 2**24
"""Values up to which a file is read into memory at once: 128 MB in double precision."""

UNPACKED_BYTES = 2**29
"""Size to which a compressed file or a workbook may unpack. The columns of a Parquet file may take eight times that."""

UNPACKED_RATIO = 200
"""Times its own size to which a compressed file may unpack, once it is past an eighth of `UNPACKED_BYTES`."""

SHEET_CELLS = 20_000_000
"""Cells that the rows of a workbook's sheet span."""

MODEL_BYTES = 64 * 2**20
"""Size of a model file."""

MODEL_DEPTH = 40
"""Nesting of a model file."""

KERNEL_TERMS = 256
"""Terms in a kernel, once its products are multiplied out."""

VARIABLES = 30
"""Variables that are kriged together."""

BLOCK = 2**22
"""Numbers in one working array: 32 MB."""

KEPT_BYTES = 2**31
"""Memory for the factorisations that a field keeps; further gap patterns are factorised on use."""
