description: The filters' own model, with the paper's process noise
kind: model
load_spread: 0.0  # each bus's load is off the case's by a log-normal factor of this spread
load_seed: 0
load_kind: impedance
