"""The one way from options to a result, which the accessor, the commands and the regressor all take."""
