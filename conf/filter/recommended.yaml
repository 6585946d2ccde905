description: Robust iterated EKF with an ensemble prior, fine substeps and Q for a whole frame
method: recommended
iterations: 5
tolerance: 2.0
outlier_threshold: 4.0
prior: ensemble
substeps: fine
process_noise: frame
search_space:
  iterations: {low: 1, high: 10, step: 1}
  tolerance: {low: 0.2, high: 5.0, log: true}
