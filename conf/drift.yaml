# How far each state may drift from the model in one second, as a standard deviation, where the
# truth is not the filters' own model.
drift:
  delta: 0.0005  # rad
  omega: 0.005  # rad/s
  flux: 0.001  # pu
  tm: 0.01  # pu
  efd: 0.2  # pu
  reference: 0.001  # pu, of an exciter's set point
  remainder: 0.3  # the share of tm's and efd's drift that is left beside a machine's own controller
  load: 0.002  # of each load
  inverter: 0.02  # of each inverter's output, and of its controls' states in pu
  model: 0.08  # where the case is not taken as exact: this share of each change that it predicts
  swing: 0.02  # and in each half cycle, this share of the most that the ensemble's mean moves in one
