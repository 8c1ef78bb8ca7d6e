"""A field in words and pictures.

`summary` says what its data were understood to be, as every command prints it. `page` writes the validation report,
with the small map that `preview` makes.
"""
