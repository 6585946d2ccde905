"""Lasting oscillations at a plant, and whether the plant forces them.

`tones` finds them, `energy` gives the field's usual check, and `examination` decides. Validation,
calibration and `local` all use it. docs/oscillations.md has the method.
"""
