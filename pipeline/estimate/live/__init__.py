"""Estimating from a C37.118 stream as it arrives, and serving a recording as one."""
