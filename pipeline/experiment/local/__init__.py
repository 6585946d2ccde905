"""`local`: one small filter for each machine, driven by its own PMU."""
