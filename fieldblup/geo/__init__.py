"""Places. What is here knows xarray's labels, and nothing of kriging or of files.

- What a coordinate is: `roles`, `position_names`, `names`, `units`, `axes`, `longitudes` and CF's `links`.
- Reference systems: `systems` reads one, `crs` finds it on labelled data, `checks` asks whether positions can be in it,
  and `moving` takes them to another, by the one `transformer`.
- A `frame` is where some data lie, with its `projection`. It brings other data there, `grids` makes targets from it,
  and `sampling` gives a raster's values at its positions.
- `points` and `geometries` read the points, lines and polygons of tables.
"""
