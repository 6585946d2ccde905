description: Iterated EKF
method: iekf
iterations: 5
tolerance: 0.01
outlier_threshold: null
search_space:
  iterations: {low: 1, high: 10, step: 1}
  tolerance: {low: 0.2, high: 5.0, log: true}
