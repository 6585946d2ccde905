"""A grid-wide filter for a grid that is not quite its case, for an area, or for unknown events.

`errors` makes the model, `prior` and `first_fit` its first belief, and `noise` its process noise.
The event finder is `events`, with `detection`, `explanations`, `transient`, `fault_sites` and
`rivals`. docs/method.md has the equations together.
"""
