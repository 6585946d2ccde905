"""A grid-wide filter for a grid that is not quite its case, for an area, or for unknown events."""
