description: UKF with covariances about the middle sigma point
method: ukf_modified
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
outlier_threshold: null
search_space:
  alpha: {low: 0.05, high: 1.0, log: true}
  beta: {low: 0.0, high: 2.0}
  kappa: [null, 0.0]
