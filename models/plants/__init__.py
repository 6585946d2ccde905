"""A plant is what one PMU measures: one or more units, with any transformers among them.

`finding` finds the plants behind a recording's channels, `inner_network` relates their units to
the PMU, `layout` is what results, and `dispatch` shares a measured output among the units.
"""
