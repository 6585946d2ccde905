description: UKF with kappa = 0, so that no weight is negative
method: ukf_kappa
alpha: 1.0
beta: 0.0
kappa: 0.0
outlier_threshold: null
