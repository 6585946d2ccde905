# For pipeline.validate and pipeline.calibrate. Every key is described in docs/calibration.md.
defaults:
  - catalogue
  - cluster: local
  - _self_

output: null
overwrite: false
report: true

recordings: []
recording:
  channels: null
  start: null
  stop: null
  frame_rate: null

machines: null  # or their buses
tolerance: 0.1  # of the plant's response

events:
  length: 15.0  # seconds from each disturbance
  most: 8  # from one recording

pmu:
  calibration_uncertainty: 0.003

calibrate:
  spread: 0.1
  spreads: {}
  parameters: null  # or those that may be changed
  fixed: []
