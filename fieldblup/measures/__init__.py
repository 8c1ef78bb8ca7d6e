"""Linear functionals of a field, and the signed measures that are made of them."""
