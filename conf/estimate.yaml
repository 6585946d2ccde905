# Every key is described in docs/recordings.md.
defaults:
  - catalogue
  - prior: published  # for a filter that names no prior of its own
  - _self_

output: null
overwrite: false

recording:
  channels: null
  cleared_at: null
  start: null
  stop: null
  frame_rate: null

event: {}  # event.branch is needed, as is recording.path

pmu:
  noise_std: 0.01
  current_noise_std: null

estimator:
  substeps: auto
  unknown_inputs: false
  divergence_limit: 1.0e+6

# How far each state may drift from the model in one second, as a standard deviation.
drift:
  delta: 0.05  # rad
  omega: 0.3  # rad/s
  flux: 0.01  # pu
  tm: 0.02  # pu
  efd: 0.5  # pu
