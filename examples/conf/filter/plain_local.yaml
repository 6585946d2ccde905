description: The method of local in plain NumPy, without its care for outliers and gaps
method: plain_local.PlainLocal
torque_drift: 0.015
field_drift: 0.5
