sweep:
  description: Two tie-line faults on Kundur's system, at two noise levels
  systems: [kundur]
  faults:
    branches: [7-8:1, 8-7:3]
  filters: [recommended, sr_ukf]
  axes:
    pmu.noise_std: [0.01, 0.03]
simulation:
  duration: 3
