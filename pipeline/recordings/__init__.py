"""PMU recordings and streams as they come, turned into phasors at machines' terminals.

A format's reader gives a `Sheet`. The channel map says what its columns are, `assembly` makes
phasors of them, `frames` puts the rows on an even grid, and `checks` refuses what cannot be right.
"""
