description: UKF with covariances about the middle sigma point
method: ukf_modified
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
outlier_threshold: null
