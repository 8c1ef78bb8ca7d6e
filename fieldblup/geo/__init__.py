"""Places: reference systems, the names and roles of coordinates, units, grids, geometries and rasters.

What is here knows xarray's labels, and nothing of kriging or of files.
"""
