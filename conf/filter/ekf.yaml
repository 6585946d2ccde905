description: Extended Kalman filter, with P kept symmetric
method: ekf
outlier_threshold: null
