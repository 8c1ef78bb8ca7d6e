"""Sample variograms of labelled data. The pairs themselves are found in `fitting.pairs`.

`residuals` prepares the positions and the values, and `bins` gathers their pairs. `estimate` makes the `Variogram` of
`table` from those, `cross` does the same for several variables, and `views` makes the cloud, the map and the surface.
"""
