"""Arithmetic that the other packages share, above all their kernels' vectors. Not public."""

__all__: list[str] = []
