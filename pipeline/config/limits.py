"""Sizes past which a sweep is refused at once; docs/configuration.md lists them."""

MAX_JOBS = 10_000_000
MAX_AXIS_POINTS = 10_000
MAX_CHUNK_BYTES = 2.147e9  # Blosc takes just under 2 GiB
