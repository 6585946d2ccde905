description: A filter for each machine with a PMU; needs no network and no event
method: local
# How far each may stray in a second, as a standard deviation.
torque_drift: 0.015  # pu
field_drift: 0.5  # pu
flux_drift: 0.001  # pu
angle_drift: 0.0005  # rad
speed_drift: 0.005  # rad/s
outlier_threshold: 5.0
longest_gap: 0.5  # s
search_space:
  torque_drift: {low: 0.0015, high: 0.15, log: true}
  field_drift: {low: 0.05, high: 5.0, log: true}
  flux_drift: {low: 0.0001, high: 0.03, log: true}
  angle_drift: {low: 0.00005, high: 0.01, log: true}
  speed_drift: {low: 0.0005, high: 0.1, log: true}
