"""Reading text and tables as people save them, and the error for bad input. Not public."""

__all__: list[str] = []
