"""What PMUs measure, how they err, and where to put them."""
