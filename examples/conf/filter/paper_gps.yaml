description: UKF-GPS in plain NumPy, as the paper prints it
method: paper_ukf_gps.PaperUkfGps
alpha: 1.0
search_space:
  alpha: {low: 0.05, high: 1.0, log: true}
