"""Fitting, model choice, variograms, validation and simulation."""
