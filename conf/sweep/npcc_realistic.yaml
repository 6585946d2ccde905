# @package _global_
sweep:
  name: npcc_realistic
  description: The paper's 50 faults and 24 PMUs on NPCC, in the realistic world
  systems: [npcc]
  faults:
    count: 50
  filters: [recommended, ekf, ukf_modified, sr_ukf, local]
world: realistic
