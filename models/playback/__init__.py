"""A plant's model driven by its recorded terminal voltage, and the figures that it depends on."""
