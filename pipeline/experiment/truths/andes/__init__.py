"""ANDES as a truth, with the models of a DYR file."""
