description: Cubature filter, the special case of the UKF without a middle weight
method: ckf
outlier_threshold: null
