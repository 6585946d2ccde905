"""Sizes past which a command is refused at once; docs/configuration.md lists them."""

MAX_JOBS = 10_000_000
MAX_AXIS_POINTS = 10_000
MAX_FRAMES = 1_000_000
MAX_ROWS = 5_000_000  # of a recording
MAX_VALUES = 2e8  # frames times columns, or times states
MAX_SUBSTEPS = 1000
MAX_COVARIANCE_BYTES = 16e9
MAX_CHUNK_BYTES = 2.147e9  # Blosc takes just under 2 GiB
