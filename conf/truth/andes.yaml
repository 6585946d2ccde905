description: ANDES, with the case's exciters, governors, stabilisers, saturation and inverters
kind: andes
load_spread: 0.0  # each bus's load is off the case's by a log-normal factor of this spread
load_seed: 0
load_kind: impedance  # or current, or power
bolted_reactance: 0.01  # pu, for a fault that has none; ANDES does not converge without
steps_per_cycle: 4
must_rest: true  # false accepts a case that moves with no event
time_limit: 1800.0  # seconds of a core for one fault
