"""Validating and calibrating plants' models against recordings of their terminals."""
