"""A filter on a recording."""
