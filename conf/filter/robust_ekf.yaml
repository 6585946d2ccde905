description: EKF that down-weights single bad channels
method: robust_ekf
outlier_threshold: 4.0
