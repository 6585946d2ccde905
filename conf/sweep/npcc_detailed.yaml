# @package _global_
defaults:
  - override /truth: andes
sweep:
  name: npcc_detailed
  description: The paper's 50 faults and 24 PMUs on NPCC, simulated by ANDES with full models
  systems: [npcc]
  faults:
    count: 50
  filters: [recommended, ekf, ukf_modified, sr_ukf, local]
estimator:
  # With the controllers' states, the paper's wide prior throws the sigma points too far.
  controllers: generic
filters:
  sr_ukf:
    # The sigma points spread as alpha times the root of the states, of which the detailed model has
    # about twice as many. This keeps the paper's spread; with its 0.5 they pass half a turn.
    alpha: 0.35
