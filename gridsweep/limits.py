"""Sizes past which an input is refused at once; docs/configuration.md lists them."""

MAX_FRAMES = 1_000_000
MAX_ROWS = 5_000_000  # of a recording
MAX_VALUES = 2e8  # frames times columns, or times states
MAX_SUBSTEPS = 1000
MAX_COVARIANCE_BYTES = 16e9
