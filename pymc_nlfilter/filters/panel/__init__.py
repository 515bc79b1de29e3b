"""Any filter on a `Panel`: `engine` wraps one unit's, and `kernels` runs it over the units."""
