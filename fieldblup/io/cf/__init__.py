"""The CF conventions, which NetCDF and Zarr share.

`decoding` opens and unpacks a group, and `structures` puts values that are not stored along their coordinates there.
`encoding` prepares a result for storing, under `legal_names`.
"""
