"""From the rows of a table, in any format, to a Dataset.

A table passes through these modules in turn:

- `text` cuts a text file into cells, and `header` finds the named columns among them. `frames` makes the same columns
  of a DataFrame.
- `columns` and `spellings` read cells as numbers, dates and positions, and `records` does so for a whole table.
- `stations` joins readings to a table of their stations.
- `rows` decides which columns say where and when, and `layout` arranges the rows as a grid, stations or points.
"""
