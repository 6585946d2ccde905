description: Iterated EKF
method: iekf
iterations: 5
tolerance: 0.01
outlier_threshold: null
