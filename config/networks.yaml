# yaml-language-server: $schema=study.schema.json
name: networks
description: >-
  An extension: the DEEPSTORM paper treats no compression, no failing links and no changing graph.
  What it costs to reach a stationarity of 0.001 on a9a with skewed labels, in bytes and in simulated
  seconds. Every method is tuned afresh for every kind of links.
seeds: 5
tuning: {seeds: 3, finalists: 2, select: stationarity, score_on: train}
x-constant-steps: &constant {grid: {from: 0.03, to: 0.9, per_decade: 4}}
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
    partition: {kind: dirichlet, alpha: 0.1, min_rows: 1024}
    graph: {kind: ring, agents: 8}
    network: {latency_ms: 10, bandwidth_mbps: 20, gradient_ms: 0.02}
    model: {kind: mlp, hidden: 64}
    regularizer: {kind: l1, strength: 1.0e-4}
    budget: {iterations: 800}
    record_every: 25
    vary:
      case:
        ring: {}
        one-peer: {graph.kind: one_peer_exponential}
        ring, 30% down: {network.link_failure: 0.3}
        ring, top-10%:
          method.compression: {kind: top_k, share: 0.1}
          method.consensus_step: {grid: [0.15, 0.3, 0.6]}
    methods:
      DEEPSTORM v2: {kind: deepstorm, batch: 64, step: {grid: {from: 0.15, to: 5, per_decade: 4}}}
      DSGT: {kind: dsgt, batch: 64, step: {grid: {from: 0.5, to: 15, per_decade: 4}}}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, batch: 64, period: 32, step: *constant}
      GT-HSGD: {kind: gt-hsgd, batch: 64, beta: 0.01, first_batch: 640, step: *constant}
    report:
      target: {metric: stationarity, value: 0.001}

report:
  figures:
    costs: {x: case, y: [bytes, simulated_seconds], height: 2.4}
    bytes: {x: bytes, y: [stationarity], experiments: [a9a], x_scale: log}
