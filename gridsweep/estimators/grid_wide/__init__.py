"""A filter on the whole grid, which needs its network and the branch that tripped."""
