"""PMU recordings: reading them as historians export them, and writing our own layout."""
