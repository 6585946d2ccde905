description: Ensemble Kalman filter with seeded noise
method: enkf
members: null  # four for each state, and 100 at least
