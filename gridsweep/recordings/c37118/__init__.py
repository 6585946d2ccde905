"""IEEE C37.118.2, of 2005 and 2011: its frames, and captures of them."""
