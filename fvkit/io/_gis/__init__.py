"""Files of maps, through rasterio, pyogrio and netCDF4."""
