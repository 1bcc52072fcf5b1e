# yaml-language-server: $schema=study.schema.json
name: paper
description: >-
  The experiments of Mancino-Ball, Miao, Xu and Chen (AAAI 2023), with the options that the
  published numbers need. Those options were inferred by matching the authors' stored curves. They
  make the methods solve different problems, so see the study "fair" for a comparison.
seeds: 10
experiments:
  a9a:
    data:
      openml: 1430
      train: a9a
      test: a9a.t
      format: libsvm
      holdout: 16281 # OpenML's copy must have the training rows first, which `expect` checks
      shuffle: false
      scale: unit_rows
      expect:
        train_rows: 32561
        test_rows: 16281
        features: 123
        class_counts: [37155, 11687]
        train_class_counts: [24720, 7841]
        test_class_counts: [12435, 3846]
        label_order: 505959126
        mean: 0.03027
        std: 0.08493
    graph: {kind: ladder, agents: 8, weights: laplacian}
    model: {kind: mlp, hidden: 64}
    regularizer: {kind: l1, strength: 1.0e-4}
    start: independent
    budget: {iterations: 10000}
    record_every: 100
    window: {passes: [80, 100]}
    methods:
      DSGT: {kind: dsgt, batch: 64, step: 1}
      SPPDM: {kind: sppdm, batch: 512, step: 0.01, first_step: published, loss_scale: 0.125}
      ProxGT-SR-E: {kind: proxgt-published, batch: 64, period: 32, step: 0.005}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 32, step: 5, loss_scale: 0.125}
      DEEPSTORM v1-SVRG:
        {kind: deepstorm, estimator: v1-svrg, batch: 32, period: 256, step: 5, loss_scale: 0.125}
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 64, step: 10, loss_scale: 0.125}
    report:
      baseline: DEEPSTORM v2
      published:
        source: &source Mancino-Ball, Miao, Xu and Chen (AAAI 2023)
        values:
          DSGT: {train_loss: 0.3308, stationarity: 0.0003, nonzeros_pct: 74.18, test_accuracy_pct: 84.89}
          SPPDM: {train_loss: 0.5457, stationarity: 0.001, nonzeros_pct: 46.19, test_accuracy_pct: 76.38}
          ProxGT-SR-E: {train_loss: 0.545, stationarity: 0.0491, nonzeros_pct: 98.04, test_accuracy_pct: 76.38}
          DEEPSTORM v1-SG: {train_loss: 0.3306, stationarity: 0.0002, nonzeros_pct: 2.99, test_accuracy_pct: 84.96}
          DEEPSTORM v1-SVRG: {train_loss: 0.3308, stationarity: 0.0001, nonzeros_pct: 2.86, test_accuracy_pct: 84.94}
          DEEPSTORM v2: {train_loss: 0.3277, stationarity: 0.0001, nonzeros_pct: 1.92, test_accuracy_pct: 85.11}
        bands: &bands
          train_loss: {absolute: 0.003}
          stationarity: {factor: 3}
          nonzeros_pct: {absolute: 2}
          test_accuracy_pct: {absolute: 0.3}
        exceptions: &exceptions
          ProxGT-SR-E: {train_loss: {absolute: 0.012}}

  miniboone:
    description: Its options are taken to be those of a9a, which is unchecked.
    data:
      openml: 41150
      train: MiniBooNE.arff
      target: signal
      holdout: 30064
      scale: unit_rows
      expect: {train_rows: 100000, test_rows: 30064, features: 50, class_counts: [93565, 36499]}
    graph: {kind: ring, agents: 8, weights: uniform}
    model: {kind: mlp, hidden: 64}
    regularizer: {kind: l1, strength: 1.0e-4}
    start: independent
    budget: {iterations: 10000}
    record_every: 100
    window: {passes: [80, 100]}
    methods:
      DSGT: {kind: dsgt, batch: 128, step: 1}
      SPPDM: {kind: sppdm, batch: 1024, step: 0.01, first_step: published, loss_scale: 0.125}
      ProxGT-SR-E: {kind: proxgt-published, batch: 128, period: 32, step: 0.005}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 64, step: 10, loss_scale: 0.125}
      DEEPSTORM v1-SVRG:
        {kind: deepstorm, estimator: v1-svrg, batch: 64, period: 400, snapshot_batch: 6272, step: 10,
         loss_scale: 0.125}
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 128, step: 10, loss_scale: 0.125}
    report:
      baseline: DEEPSTORM v2
      not_run: the data was not at hand
      published:
        source: *source
        values:
          DSGT: {train_loss: 0.3735, stationarity: 0.0003, nonzeros_pct: 81.83, test_accuracy_pct: 84.24}
          SPPDM: {train_loss: 0.5699, stationarity: 0.0025, nonzeros_pct: 35.32, test_accuracy_pct: 72.02}
          ProxGT-SR-E: {train_loss: 0.5663, stationarity: 0.0115, nonzeros_pct: 97.88, test_accuracy_pct: 72.02}
          DEEPSTORM v1-SG: {train_loss: 0.3637, stationarity: 0.0002, nonzeros_pct: 4.34, test_accuracy_pct: 84.24}
          DEEPSTORM v1-SVRG: {train_loss: 0.3653, stationarity: 0.0002, nonzeros_pct: 4.42, test_accuracy_pct: 84.15}
          DEEPSTORM v2: {train_loss: 0.3637, stationarity: 0.0001, nonzeros_pct: 4.2, test_accuracy_pct: 84.25}
        bands: *bands
        exceptions: *exceptions

  mnist:
    seeds: 3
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
    budget: {iterations: 25000}
    record_every: 500
    window: {passes: [180, 200]}
    methods:
      DSGT: {kind: dsgt, batch: 64, step: 10, loss_scale: 0.125}
      SPPDM: {kind: sppdm, batch: 128, step: 0.1, first_step: published, loss_scale: 0.125}
      ProxGT-SR-E: {kind: proxgt-published, batch: 64, period: 64, step: 0.01, loss_scale: 0.125}
      DEEPSTORM v1-SG:
        {kind: deepstorm, estimator: v1-sg, batch: 32, step: 10, first_gradient: magnified,
         loss_scale: 0.125}
      DEEPSTORM v1-SVRG:
        {kind: deepstorm, estimator: v1-svrg, batch: 32, period: 118, snapshot_batch: 768, step: 10,
         first_gradient: magnified, loss_scale: 0.125}
      DEEPSTORM v2:
        {kind: deepstorm, estimator: v2, batch: 64, step: 10, first_gradient: magnified,
         loss_scale: 0.125}
    report:
      baseline: DEEPSTORM v2
      leave_out_all_zero: true
      published:
        source: *source
        values:
          DSGT: {train_loss: 0.1055, stationarity: 0.0024, nonzeros_pct: 51.05, test_accuracy_pct: 97.61}
          SPPDM: {train_loss: 0.1851, stationarity: 0.0051, nonzeros_pct: 66.81, test_accuracy_pct: 95.55}
          ProxGT-SR-E: {train_loss: 1.699, stationarity: 0.21299, nonzeros_pct: 91.4, test_accuracy_pct: 52.25}
          DEEPSTORM v1-SG: {train_loss: 0.081, stationarity: 0.0027, nonzeros_pct: 10.31, test_accuracy_pct: 97.97}
          DEEPSTORM v1-SVRG: {train_loss: 0.078, stationarity: 0.0031, nonzeros_pct: 10.99, test_accuracy_pct: 98.08}
          DEEPSTORM v2: {train_loss: 0.0768, stationarity: 0.0016, nonzeros_pct: 7.36, test_accuracy_pct: 98.15}
        bands:
          train_loss: {relative: 0.1}
          stationarity: {factor: 3}
          nonzeros_pct: {absolute: 3}
          test_accuracy_pct: {absolute: 0.4}
        exceptions:
          DSGT: {nonzeros_pct: {absolute: 8}}
          SPPDM: {nonzeros_pct: {absolute: 8}}
          ProxGT-SR-E: {nonzeros_pct: {absolute: 8}, test_accuracy_pct: {absolute: 10}}
