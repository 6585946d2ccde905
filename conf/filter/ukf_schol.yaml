description: UKF that drops the pivots that are not positive
method: ukf_schol
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
outlier_threshold: null
