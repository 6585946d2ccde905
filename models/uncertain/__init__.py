"""The grid-wide model with what the case may have wrong: loads, PMUs, ties and switching.

`layout` orders the states, `network` solves the grid for one state, `model` steps and measures
it, and `jacobians` linearises both. docs/method.md has the equations together.
"""
