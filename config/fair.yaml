# yaml-language-server: $schema=study.schema.json
name: fair
description: >-
  Sixteen methods on one objective, from one shared start. On a9a each has about twenty candidates:
  four steps to a decade, times one more parameter. They are scored on seeds of their own and on rows
  set aside from the training data. The same runs are read at equal passes, gradients and bytes.
seeds: 10
tuning: {seeds: 3, finalists: 3}

x-constant-steps: &constant {grid: {from: 0.05, to: 1.5, per_decade: 4}}
x-shrinking-steps: &shrinking {grid: {from: 0.5, to: 15, per_decade: 4}}
# With the default β, k0 sets the momentum: βk is about (k0/(k + k0))^(2/3).
x-storm: &storm {step: *shrinking, k0: {grid: [1, 8, 64]}}
x-restarts: &restarts {batch: 64, step: *constant, period: {grid: [32, 128, 512]}}
x-averaged: &averaged
  {batch: 64, step: {grid: {from: 0.15, to: 5, per_decade: 4}}, averaging: {grid: [0.3, 1, 3]}}
# A method with no momentum has only its schedule against the noise.
x-plain: &plain
  batch: 64
  step: {grid: {from: 0.089, to: 15, per_decade: 4}}
  schedule: {grid: [constant, inverse_sqrt]}
x-unexplored-steps: &steps {grid: {from: 0.001, to: 10, per_decade: 4}}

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
    budget: {passes: 40}
    record_every: {passes: 2}
    vary:
      window: # the last quarter of what every candidate reaches
        equal bytes: {bytes: [1.0e+8, 1.35e+8]}
        equal gradients: {gradients: [120000, 160000]}
        equal passes: {passes: [30, 40]}
    methods:
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 64, <<: *storm}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 32, <<: *storm}
      DEEPSTORM v1-SVRG: {kind: deepstorm, estimator: v1-svrg, batch: 32, period: 256, <<: *storm}
      DSGT: {kind: dsgt, <<: *plain}
      # 1/c is what sets the length of its steps in x; `step` is the dual one.
      SPPDM:
        {kind: sppdm, batch: 64, c: {grid: {from: 0.1, to: 5.62, per_decade: 4}},
         step: {grid: [0.001, 0.01, 0.1, 1]}}
      ProxGT-SA: {kind: proxgt, estimator: sa, <<: *plain}
      ProxGT-SR-O: {kind: proxgt, estimator: sr-o, large_batch: 1024, <<: *restarts}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, <<: *restarts}
      D-PSGD: {kind: dpsgd, <<: *plain}
      D²: {kind: d2, <<: *plain}
      D-GET: {kind: dget, <<: *restarts}
      GT-HSGD:
        {kind: gt-hsgd, batch: 64, first_batch: 640, step: *constant, beta: {grid: [0.001, 0.01, 0.1]}}
      Prox-DASA: {kind: prox-dasa, <<: *averaged}
      Prox-DASA-GT: {kind: prox-dasa-gt, <<: *averaged}
      Proximal SGD: {kind: central-sgd, <<: *plain}
      Proximal STORM: {kind: central-storm, batch: 64, <<: *storm}

  a9a-dirichlet:
    <<: *a9a
    description: Labels are skewed across the agents.
    partition: {kind: dirichlet, alpha: 0.1, min_rows: 1024}

  a9a-objective:
    <<: *a9a
    description: Each method takes its candidate of least objective, instead of the paper's choice.
    tuning: {select: objective}
    vary: {}
    window: {passes: [30, 40]}
    report: {not_run: it needs more CPU time than was at hand}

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

report:
  figures:
    leaders:
      x: bytes
      y: [objective, stationarity, nonzeros_pct]
      experiments: [a9a (window=equal passes)]
      methods: [DEEPSTORM v2, DEEPSTORM v1-SVRG, ProxGT-SR-E, GT-HSGD, DSGT, SPPDM]
