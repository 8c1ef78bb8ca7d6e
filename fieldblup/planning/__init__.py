"""Where to observe, on NumPy arrays. It builds on the predictors of `kriging`."""
