"""What every process needs to know of itself: its versions, its signals, and its error."""
