"""Exciters, governors and stabilisers, declared from blocks."""
