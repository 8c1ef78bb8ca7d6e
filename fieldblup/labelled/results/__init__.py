"""The state that answers requests, eagerly or as a Dask graph, and the metadata that describe an answer."""
