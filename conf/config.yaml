# Every key is described in docs/configuration.md.
defaults:
  - catalogue  # every file in system/ and filter/, as systems.<name> and filters.<name>
  - drift
  - truth: model
  - prior: published
  - cluster: local
  - _self_

output: null
overwrite: false
rerun_older: false  # run again the stored jobs that are from an older version
dry_run: false
report: true
world: null  # or realistic: many settings at once, which the command line's overrule

sweep:
  name: sweep
  description: ""
  systems: []
  faults:
    count: few  # three, or as many as there are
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

event:
  branch: known  # or auto: the grid-wide filters are told nothing, and find the event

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
  magnitude_noise: 0.0
  angle_noise: 0.0
  gain_error: 0.0
  phase_error: 0.0
  window: none

estimator:
  substeps: auto
  process_noise: step
  # These five are the first of each pair with truth=model, and the second with any other.
  machines: auto  # simple or detailed
  controllers: auto  # generic or own
  unknown_inputs: auto  # false or true
  adaptive: auto  # false or true
  noise_from: auto  # truth or ensemble
  inverters: model  # or injection; only with the case's own controllers
  parameter_error: 0.0
  parameter_uncertainty: 0.0
  load_uncertainty: 0.0
  calibration_uncertainty: null  # the larger of pmu.gain_error and pmu.phase_error
  divergence_limit: 1.0e+6

store:
  snapshots: 3
  converged_below: 0.02
