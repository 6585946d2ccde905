description: The spread of simulated faults on the line that tripped
name: ensemble
kind: ensemble
members: 40
reactance: [1.0e-4, 0.1]  # pu, drawn on a log scale
near_clearing: [0.03, 0.1]  # s
far_delay: [0.0, 0.08]  # s after the near end
