"""Labelled observations on their way to the engine: checked, decoded, and laid out as sites and rows of values."""
