# yaml-language-server: $schema=study.schema.json
name: fair
description: >-
  Every method as its own paper states it, on one objective, from one shared start, for the same
  number of passes. Steps are tuned over the DEEPSTORM paper's grid, on a seed of their own and on
  rows set aside from the training data.
seeds: 10
x-steps: &steps {grid: [0.001, 0.005, 0.01, 0.1, 1, 5, 10]}
experiments:
  a9a: &a9a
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
    budget: {passes: 100}
    record_every: 250
    methods: &methods
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 64, step: *steps}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 32, step: *steps}
      DEEPSTORM v1-SVRG:
        {kind: deepstorm, estimator: v1-svrg, batch: 32, period: 256, step: *steps}
      DSGT: {kind: dsgt, batch: 64, step: *steps}
      SPPDM: {kind: sppdm, batch: 512, c: {grid: [0.1, 1, 10]}, step: *steps}
      ProxGT-SA: {kind: proxgt, estimator: sa, batch: 64, step: *steps}
      ProxGT-SR-O:
        {kind: proxgt, estimator: sr-o, batch: 64, period: 32, large_batch: 1024, step: *steps}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, batch: 64, period: 32, step: *steps}
      D-PSGD: {kind: dpsgd, batch: 64, step: *steps}
      D²: {kind: d2, batch: 64, step: *steps}
      D-GET: {kind: dget, batch: 64, period: 32, step: *steps}
      GT-HSGD: {kind: gt-hsgd, batch: 64, step: *steps}
      Prox-DASA: {kind: prox-dasa, batch: 64, step: *steps}
      Prox-DASA-GT: {kind: prox-dasa-gt, batch: 64, step: *steps}
      Proximal SGD: {kind: central-sgd, batch: 64, step: *steps}
      Proximal STORM: {kind: central-storm, batch: 64, step: *steps}

  a9a-dirichlet:
    <<: *a9a
    description: Labels are skewed across the agents.
    partition: {kind: dirichlet, alpha: 0.1, min_rows: 1024}

  a9a-objective:
    <<: *a9a
    description: Each method takes its candidate of least objective, instead of the paper's choice.
    tuning: {select: objective}
    methods:
      <<: *methods
      SPPDM:
        {kind: sppdm, batch: 512, c: {grid: [0.0001, 0.001, 0.01, 0.1, 1, 10]},
         step: {grid: [1.0e-6, 1.0e-5, 0.0001, 0.001, 0.005, 0.01, 0.1, 1, 5, 10]}}

  miniboone:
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
    budget: {passes: 100}
    record_every: 250
    methods:
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 128, step: *steps}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 64, step: *steps}
      DEEPSTORM v1-SVRG:
        {kind: deepstorm, estimator: v1-svrg, batch: 64, period: 400, step: *steps}
      DSGT: {kind: dsgt, batch: 128, step: *steps}
      SPPDM: {kind: sppdm, batch: 1024, c: {grid: [0.1, 1, 10]}, step: *steps}
      ProxGT-SA: {kind: proxgt, estimator: sa, batch: 128, step: *steps}
      ProxGT-SR-O:
        {kind: proxgt, estimator: sr-o, batch: 128, period: 32, large_batch: 2048, step: *steps}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, batch: 128, period: 32, step: *steps}
      D-PSGD: {kind: dpsgd, batch: 128, step: *steps}
      D²: {kind: d2, batch: 128, step: *steps}
      D-GET: {kind: dget, batch: 128, period: 32, step: *steps}
      GT-HSGD: {kind: gt-hsgd, batch: 128, step: *steps}
      Prox-DASA: {kind: prox-dasa, batch: 128, step: *steps}
      Prox-DASA-GT: {kind: prox-dasa-gt, batch: 128, step: *steps}
      Proximal SGD: {kind: central-sgd, batch: 128, step: *steps}
      Proximal STORM: {kind: central-storm, batch: 128, step: *steps}
    report: {not_run: the data was not at hand}

  mnist:
    seeds: 5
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
    budget: {passes: 200}
    record_every: 500
    methods:
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 64, step: *steps}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 32, step: *steps}
      DEEPSTORM v1-SVRG:
        {kind: deepstorm, estimator: v1-svrg, batch: 32, period: 118, snapshot_batch: 1500, step: *steps}
      DSGT: {kind: dsgt, batch: 64, step: *steps}
      SPPDM: {kind: sppdm, batch: 128, c: {grid: [0.1, 1, 10]}, step: *steps}
      ProxGT-SA: {kind: proxgt, estimator: sa, batch: 64, step: *steps}
      ProxGT-SR-O:
        {kind: proxgt, estimator: sr-o, batch: 64, period: 64, large_batch: 2048, step: *steps}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, batch: 64, period: 64, step: *steps}
      D-PSGD: {kind: dpsgd, batch: 64, step: *steps}
      D²: {kind: d2, batch: 64, step: *steps}
      D-GET: {kind: dget, batch: 64, period: 64, step: *steps}
      GT-HSGD: {kind: gt-hsgd, batch: 64, step: *steps}
      Prox-DASA: {kind: prox-dasa, batch: 64, step: *steps}
      Prox-DASA-GT: {kind: prox-dasa-gt, batch: 64, step: *steps}
      Proximal SGD: {kind: central-sgd, batch: 64, step: *steps}
      Proximal STORM: {kind: central-storm, batch: 64, step: *steps}
    report: {not_run: it needs more CPU time than was at hand}
