"""Many fits of one model: `fits` runs a job for each of `datasets` on the `workers`."""
