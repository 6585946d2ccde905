description: Classic unscented filter; halts when P has no Cholesky factor
method: ukf
alpha: 1.0
beta: 0.0
kappa: null  # 3 - n
outlier_threshold: null
