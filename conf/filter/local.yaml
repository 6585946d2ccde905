description: A filter for each machine with a PMU; needs no network and no event
method: local
# How far each may stray in a second, as a standard deviation.
torque_drift: 0.015  # pu
field_drift: 0.5  # pu
reference_drift: 0.001  # pu, of an exciter's set point
flux_drift: 0.001  # pu
angle_drift: 0.0005  # rad
speed_drift: 0.005  # rad/s
outlier_threshold: 5.0
longest_gap: 0.5  # s
# Of a measured E_fd or field current, and of a measured speed.
field_noise: 0.02  # pu
speed_noise: 0.0001  # pu
search_space:
  torque_drift: {low: 0.0015, high: 0.15, log: true}
  field_drift: {low: 0.05, high: 5.0, log: true}
  flux_drift: {low: 0.0001, high: 0.03, log: true}
  angle_drift: {low: 0.00005, high: 0.01, log: true}
  speed_drift: {low: 0.0005, high: 0.1, log: true}
