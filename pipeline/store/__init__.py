"""The Zarr store: its layout, and writing it so that no finished work is lost."""
