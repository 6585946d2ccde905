class RunError(RuntimeError):
    """The run cannot go on, for a reason outside its input. Finished work is kept."""
