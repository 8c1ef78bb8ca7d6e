"""Kriging with error bars for labelled data."""
