# A sweep's keys, and these. docs/tuning.md describes them.
defaults:
  - config
  - _self_

tune:
  trials: 20  # for each filter, of which the first is the filter as it stands
  faults: half  # to tune on: a count, or half of them and eight at most
  seeds: 1  # on each of those faults
  score: crps  # or error_index
  seed: 0
  parallel: 4  # trials of one filter at a time
  # For every filter that takes them, beside the search_space of its own.
  search_space:
    prior: [published, stated, ensemble]
    substeps: [auto, fine, 4]
    process_noise: {low: 0.1, high: 10.0, log: true}
    outlier_threshold: [null, 3.0, 4.0, 6.0]
  # The second trial of each, so that none depends on luck to get what `recommended` has.
  second_trial: {prior: ensemble, substeps: fine, process_noise: 1.0}
