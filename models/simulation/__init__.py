"""Faults, and the trajectories that follow them."""
