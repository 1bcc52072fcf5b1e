# yaml-language-server: $schema=study.schema.json
name: asynchrony
description: >-
  An extension: the DEEPSTORM paper leaves asynchrony open. Two of eight agents compute four times
  slower than the others. Either everybody waits for them, or nobody does, for the same simulated
  time. Labels are skewed, and a uniform split is the control. Every method is tuned afresh in each
  case, on the same steps. Messages cost no time here, which favours not waiting.
seeds: 10
tuning: {seeds: 3, finalists: 2, select: stationarity, score_on: train}
x-steps: &steps {grid: {from: 0.01, to: 10, per_decade: 3}}
x-plain: &plain {batch: 64, step: *steps, schedule: {grid: [constant, inverse_sqrt]}}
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
    network: {gradient_ms: [0.1, 0.1, 0.1, 0.4, 0.1, 0.1, 0.4, 0.1]}
    model: {kind: mlp, hidden: 64}
    regularizer: {kind: l1, strength: 1.0e-4}
    budget: {simulated_seconds: 25}
    record_every: {simulated_seconds: 1}
    vary:
      partition:
        skewed: {kind: dirichlet, alpha: 0.1, min_rows: 1024}
        uniform: null
      network.activity:
        waiting: null
        not waiting: {kind: by_speed}
    methods:
      DEEPSTORM v2: {kind: deepstorm, batch: 64, step: *steps, k0: {grid: [8, 64]}}
      DSGT: {kind: dsgt, <<: *plain}
      D-PSGD: {kind: dpsgd, <<: *plain}
      AD-PSGD: {kind: ad-psgd, <<: *plain}
    report:
      target: {metric: stationarity, value: 0.001}

report:
  figures:
    time: {x: simulated_seconds, y: [stationarity], experiments: [a9a]}
