"""Model, Design and Field: xarray objects to arrays and back."""
