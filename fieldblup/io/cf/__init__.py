"""The CF conventions, as NetCDF and Zarr share them."""
