"""A filter for each machine, which its own PMU cuts off from the grid."""
