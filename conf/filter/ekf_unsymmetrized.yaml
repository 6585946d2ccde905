description: The EKF as the paper ran it; rounding can make it diverge
method: ekf_unsymmetrized
