"""One plant against its events: the likelihood of its figures, their fit, and playbacks."""
