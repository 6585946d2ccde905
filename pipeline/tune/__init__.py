"""Tuning every filter of a sweep with the same budget, and judging them on other faults."""
