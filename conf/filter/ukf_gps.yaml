description: UKF that repairs P with nearPD
method: ukf_gps
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
rescaling: paper  # or r
outlier_threshold: null
search_space:
  alpha: {low: 0.05, high: 1.0, log: true}
  beta: {low: 0.0, high: 2.0}
  kappa: [null, 0.0]
