"""The automatic model on labels. It describes the data and the targets to `selection`, which chooses.

`automatic` is the way in for slices that are kriged alone, and `series` for space and time together. The first calls
`maps`, and then `secondary` if there are other variables. All of them ask `describing` what the coordinates are and
where the targets lie, and `replicates` whether a site has several values.
"""
