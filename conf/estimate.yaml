# Every key is described in docs/recordings.md.
defaults:
  - catalogue
  - drift
  - prior: published  # for a filter that names no prior of its own
  - _self_

output: null
overwrite: false
report: true

recording:
  channels: null
  cleared_at: null
  start: null
  stop: null
  frame_rate: null

event:
  branch: auto  # or the branch that tripped at time 0, or none

pmu:
  noise_std: null  # auto for local, and 0.01 for the others
  current_noise_std: null

estimator:
  substeps: auto
  machines: detailed
  controllers: own
  inverters: model  # or injection
  unknown_inputs: true
  adaptive: true
  parameter_uncertainty: null  # 0.05 for local, and 0 for the others
  calibration: null  # the output folder of pipeline.calibrate
  load_uncertainty: auto  # from the first frames
  calibration_uncertainty: auto
  divergence_limit: 1.0e+6
