"""The one field of a file, for a caller that names little: its variable, its derivatives and its coordinates.

`chosen` reads it, `axes` finds the coordinates, and `beside` reads the targets and layers that go with it.
"""
