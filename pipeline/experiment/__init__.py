"""The experiment itself: a system, a truth and its measurements, a filter's job, its scores."""
