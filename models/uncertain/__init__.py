"""The grid-wide model with what the case may have wrong: loads, PMUs, ties and switching."""
