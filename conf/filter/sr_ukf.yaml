description: Square-root UKF
method: sr_ukf
alpha: 0.5
beta: 2.0
kappa: 0.0
outlier_threshold: null
search_space:
  alpha: {low: 0.05, high: 1.0, log: true}
  beta: {low: 0.0, high: 2.0}
  kappa: [null, 0.0]
