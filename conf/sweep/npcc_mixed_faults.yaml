# @package _global_
defaults: [npcc_faults, _self_]
sweep:
  name: npcc_mixed_faults
  description: The paper's Table III; 50 faults of seeded random kinds on NPCC
  filters: [ekf, ekf_unsymmetrized, ukf, ukf_schol, ukf_kappa, ukf_modified, ukf_delta_q, ukf_gps, sr_ukf]
fault:
  kind: random
