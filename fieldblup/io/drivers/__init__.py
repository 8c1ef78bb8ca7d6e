"""One module for each file format, with `read(path, Reading)` and perhaps `write(result, path, Writing)`.

`io.formats` imports a driver only when its format is used, so a driver may import an optional package at its top.
`features`, `regions` and `geojson` serve the driver of vector files.
"""
