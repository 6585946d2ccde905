"""Running a plan's jobs on Dask workers."""
