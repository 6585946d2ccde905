"""Config, jobs, Dask, Zarr and reports. The functions for notebooks are in `pipeline.report`."""

__all__: list[str] = []
