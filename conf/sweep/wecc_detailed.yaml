# @package _global_
defaults:
  - override /truth: andes
sweep:
  name: wecc_detailed
  description: 20 faults on WECC 179 with a PMU at every machine, simulated by ANDES with full models
  systems: [wecc179]
  faults:
    count: 20
  filters: [recommended, ekf, ukf_modified, sr_ukf, local]
estimator:
  # With the controllers' states, the paper's wide prior throws the sigma points too far.
  controllers: generic
filters:
  sr_ukf:
    # The sigma points spread as alpha times the root of the states, of which the detailed model has
    # about twice as many. This keeps the paper's spread; with its 0.5 they pass half a turn.
    alpha: 0.35
