"""The local scale: a smooth factor by which the standard error follows the roughness of the data."""
