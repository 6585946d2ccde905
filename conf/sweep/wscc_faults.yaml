# @package _global_
sweep:
  name: wscc_faults
  description: The paper's Table I; 12 three-phase faults on WSCC
  systems: [wscc]
  faults:
    count: 12
    ends: both
  filters: [ekf, ekf_unsymmetrized, ukf, ukf_schol, ukf_kappa, ukf_modified, ukf_delta_q, ukf_gps, sr_ukf]
estimator:
  substeps: 1
