"""A sweep: its plan, and running that on Dask workers."""
