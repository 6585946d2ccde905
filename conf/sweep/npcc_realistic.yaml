# @package _global_
sweep:
  name: npcc_realistic
  description: The paper's 50 faults and 24 PMUs on NPCC, in the realistic world
  systems: [npcc]
  faults:
    count: 50
  filters: [recommended, ekf, ukf_modified, sr_ukf, local]
world: realistic
filters:
  sr_ukf:
    # This keeps about the paper's spread of the sigma points, with over four times its states.
    alpha: 0.22
