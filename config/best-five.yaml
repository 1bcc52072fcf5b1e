# yaml-language-server: $schema=study.schema.json
name: best-five
description: >-
  The two MNIST baselines that miss a cell in the study "paper", under the paper's own protocol: ten
  seeds, of which the best five are kept. That selects on the loss, which is one of the cells, so a
  match is no evidence of a reproduction: see the study "authors-starts".
seeds: 10
experiments:
  mnist:
    data:
      openml: 554
      train: train-images-idx3-ubyte.gz
      train_labels: train-labels-idx1-ubyte.gz
      test: t10k-images-idx3-ubyte.gz
      test_labels: t10k-labels-idx1-ubyte.gz
      format: idx
      holdout: 10000 # OpenML's copy must have the training rows first, which `expect` checks
      shuffle: false
      scale: {mean: 33.3285, std: 78.5655} # (pixel/255 − 0.1307)/0.3081
      shape: [1, 28, 28]
      expect:
        train_rows: 60000
        test_rows: 10000
        features: 784
        class_counts: [6903, 7877, 6990, 7141, 6824, 6313, 6876, 7293, 6825, 6958]
        train_class_counts: [5923, 6742, 5958, 6131, 5842, 5421, 5918, 6265, 5851, 5949]
        test_class_counts: [980, 1135, 1032, 1010, 982, 892, 958, 1028, 974, 1009]
        label_order: 3859813911
        mean: -0.00013
        std: 1.00003
    graph: # complete, but for 1-6, 2-3, 2-4 and 5-7
      kind: edges
      agents: 8
      weights: laplacian
      edges: [[0, 1], [0, 2], [0, 3], [0, 4], [0, 5], [0, 6], [0, 7], [1, 2], [1, 3], [1, 4], [1, 5], [1, 7],
              [2, 5], [2, 6], [2, 7], [3, 4], [3, 5], [3, 6], [3, 7], [4, 5], [4, 6], [4, 7], [5, 6], [6, 7]]
    model: {kind: lenet}
    regularizer: {kind: l1, strength: 1.0e-4}
    start: independent
    budget: {passes: 200}
    record_every: 250
    window: {passes: [180, 200]}
    methods:
      SPPDM: {kind: sppdm, batch: 128, step: 0.1, first_step: published, loss_scale: 0.125}
      ProxGT-SR-E: {kind: proxgt-published, batch: 64, period: 64, step: 0.01, loss_scale: 0.125}
    report:
      keep_best: 5
      leave_out_all_zero: true
      published:
        source: Mancino-Ball, Miao, Xu and Chen (AAAI 2023)
        values:
          SPPDM: {train_loss: 0.1851, stationarity: 0.0051, nonzeros_pct: 66.81, test_accuracy_pct: 95.55}
          ProxGT-SR-E: {train_loss: 1.699, stationarity: 0.21299, nonzeros_pct: 91.4, test_accuracy_pct: 52.25}
        bands:
          train_loss: {relative: 0.1}
          stationarity: {factor: 3}
          nonzeros_pct: {absolute: 8}
          test_accuracy_pct: {absolute: 0.4}
        exceptions:
          ProxGT-SR-E: {test_accuracy_pct: {absolute: 10}}
