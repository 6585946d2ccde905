description: ANDES, with loads and data sheets 5% off, and PMUs with the errors of field ones
truth: andes
truth.load_spread: 0.05
truth.load_kind: current
estimator.parameter_error: 0.05

pmu.noise_std: 0.0005
pmu.magnitude_noise: 0.001
pmu.angle_noise: 0.001
pmu.gain_error: 0.003
pmu.phase_error: 0.003
pmu.window: p_class
pmu.loss_rate: 0.01

# The filters are told the two spreads, and all get what `recommended` brings with it.
estimator.load_uncertainty: 0.05
estimator.parameter_uncertainty: 0.05
prior: ensemble
estimator.substeps: fine
estimator.process_noise: frame
