# @package _global_
sweep:
  name: npcc_estimators
  description: recommended and the newer estimators beside the paper's best, on its 50 faults
  systems: [npcc]
  faults:
    count: 50
  filters: [recommended, ukf_modified, sr_ukf, ekf, iekf, ckf, enkf, rts]
estimator:
  substeps: 1
