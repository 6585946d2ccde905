description: ukf_schol with extra process noise
method: ukf_delta_q
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
delta_q: 0.005
outlier_threshold: null
