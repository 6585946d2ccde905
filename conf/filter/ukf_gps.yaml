description: UKF that repairs P with nearPD
method: ukf_gps
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
rescaling: paper  # or r
outlier_threshold: null
