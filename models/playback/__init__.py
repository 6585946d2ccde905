"""A plant's model driven by its recorded terminal voltage, and that model's parameters."""
