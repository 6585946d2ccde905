# @package _global_
sweep:
  name: npcc_faults
  description: The paper's Tables II, IV and V; 50 three-phase faults on NPCC, with our recommended added
  systems: [npcc]
  faults:
    count: 50
  filters: [ekf, ekf_unsymmetrized, ukf, ukf_schol, ukf_kappa, ukf_modified, ukf_delta_q, ukf_gps, sr_ukf,
            recommended]  # the last is not the paper's
estimator:
  substeps: 1
