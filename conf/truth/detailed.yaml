description: Our own machines, with the case's exciters, governors and stabilisers; quick, but not independent
kind: detailed
load_spread: 0.0  # each bus's load is off the case's by a log-normal factor of this spread
load_seed: 0
load_kind: impedance  # or current, or power
bolted_reactance: 0.01  # pu, for a fault that has none, as in truth=andes
steps_per_cycle: 16
