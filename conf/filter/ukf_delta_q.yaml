description: ukf_schol with extra process noise
method: ukf_delta_q
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
delta_q: 0.005
outlier_threshold: null
search_space:
  alpha: {low: 0.05, high: 1.0, log: true}
  beta: {low: 0.0, high: 2.0}
  kappa: [null, 0.0]
  delta_q: {low: 1.0e-5, high: 0.05, log: true}
