"""Inverter plants, declared from blocks after WECC's generic models.

A unit is a chain of up to three `stage`s: `plant_control`, `electrical_control` and `converters`.
`unit` steps that chain, and `rest` starts it.
"""
