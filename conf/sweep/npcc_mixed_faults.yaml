# @package _global_
defaults: [npcc_faults, _self_]
sweep:
  name: npcc_mixed_faults
  description: The paper's Table III; 50 faults of seeded random kinds on NPCC
fault:
  kind: random
