description: UKF with kappa = 0, so that no weight is negative
method: ukf_kappa
alpha: 1.0
beta: 0.0
kappa: 0.0
outlier_threshold: null
search_space:  # kappa is what makes it this filter
  alpha: {low: 0.05, high: 1.0, log: true}
  beta: {low: 0.0, high: 2.0}
