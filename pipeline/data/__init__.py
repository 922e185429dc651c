"""People's own observations: from files, arrays, pandas and xarray to a checked `Series`."""
