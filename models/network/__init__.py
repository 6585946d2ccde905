"""The grid at rest: its admittances, its power flow and its operating point."""
