"""Where to observe next: the sites that lower the MSE most, on NumPy arrays and the predictors of `kriging`."""
