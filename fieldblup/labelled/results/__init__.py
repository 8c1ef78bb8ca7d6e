"""What stands between a request and its labelled result.

`conditioned` holds the data's factorisations and answers requests, at once or through the Dask tasks of `graph`.
`record` says how a result was made, and `metadata` puts that and the CF attributes on it. `trend_table` labels the
estimated trend, and `display` shows a model, a field or a variogram in a notebook.
"""
