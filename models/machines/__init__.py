"""Real machines: each model's equations, which serve every estimator and its Jacobians."""
