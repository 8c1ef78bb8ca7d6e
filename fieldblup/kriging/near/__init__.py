"""Nearest neighbours, and the many small kriging systems on them."""
