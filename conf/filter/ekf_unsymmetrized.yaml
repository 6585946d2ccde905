description: The EKF as the paper ran it; rounding makes it diverge on NPCC
method: ekf_unsymmetrized
