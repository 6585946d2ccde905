# @package _global_
sweep:
  name: npcc_bad_data
  description: Gross outliers and lost frames on NPCC
  systems: [npcc]
  faults:
    count: 10
  filters: [recommended, robust_ekf, ekf, ukf_modified, sr_ukf]
  axes:
    pmu.outlier_rate: [0.0, 0.01, 0.05]
    pmu.loss_rate: [0.0, 0.2]
