"""Vector instructions for the compiled kernels of `models` and `filters`. Not public."""

__all__: list[str] = []
