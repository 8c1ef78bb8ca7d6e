"""Observations without values: their standard error, their measures, and where to observe next."""
