description: Square-root UKF
method: sr_ukf
alpha: 0.5
beta: 2.0
kappa: 0.0
outlier_threshold: null
