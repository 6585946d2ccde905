# @package _global_
sweep:
  name: npcc_model_error
  description: Filters that are given wrong machine parameters, on NPCC
  systems: [npcc]
  faults:
    count: 10
  axes:
    estimator.parameter_error: [0.0, 0.02, 0.05, 0.1]
