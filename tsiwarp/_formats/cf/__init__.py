"""Trees of arrays by the CF conventions, which NetCDF, Zarr and GRIB share."""
