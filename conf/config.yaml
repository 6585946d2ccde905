# Every key is described in docs/configuration.md.
defaults:
  - catalogue  # every file in system/ and filter/, as systems.<name> and filters.<name>
  - prior: published
  - cluster: local
  - _self_

output: null
overwrite: false
dry_run: false

sweep:
  name: sweep
  description: ""
  systems: []
  faults:
    count: 3
    ends: from
    branches: null
  filters: [recommended, ekf, ukf_modified, sr_ukf]
  seeds: 1
  axes: {}

fault:
  kind: three_phase
  near_clearing: 0.05
  far_clearing: 0.10
  reactance: 0.0
  zero_sequence_ratio: 3.0

simulation:
  duration: 10.0
  rate: null
  process_noise: 0.1

pmu:
  frame_rate: null
  noise_std: 0.01
  noise: gaussian
  degrees_of_freedom: 3.0
  outlier_rate: 0.0
  outlier_size: 50.0
  loss_rate: 0.0

estimator:
  substeps: auto
  process_noise: step
  parameter_error: 0.0
  divergence_limit: 1.0e+6

store:
  snapshots: 3
  converged_below: 0.02
