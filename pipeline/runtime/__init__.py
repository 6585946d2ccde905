"""What every process needs to know of itself: versions, the kernel cache, and its error."""
