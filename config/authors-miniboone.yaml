# yaml-language-server: $schema=study.schema.json
# This study has not been run on the real data. docs/how-to/reproduce.md says how to make its files.
name: authors-miniboone
description: >-
  The paper's MiniBooNE experiment, on the authors' own tensors, shards and initial weights. The
  methods and bands are those of the study "paper", whose options were inferred on a9a.
seeds: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
experiments:
  miniboone:
    data:
      train: miniboone-train.parquet
      test: miniboone-test.parquet
      target: label
      expect: {train_rows: 100000, test_rows: 30064, features: 50}
    partition: {kind: column, column: agent}
    graph: {kind: ring, agents: 8, weights: uniform}
    model: {kind: mlp, hidden: 64}
    regularizer: {kind: l1, strength: 1.0e-4}
    start: {file: "miniboone-starts/trial{seed}.npy"}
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
      published:
        source: Mancino-Ball, Miao, Xu and Chen (AAAI 2023)
        values:
          DSGT: {train_loss: 0.3735, stationarity: 0.0003, nonzeros_pct: 81.83, test_accuracy_pct: 84.24}
          SPPDM: {train_loss: 0.5699, stationarity: 0.0025, nonzeros_pct: 35.32, test_accuracy_pct: 72.02}
          ProxGT-SR-E: {train_loss: 0.5663, stationarity: 0.0115, nonzeros_pct: 97.88, test_accuracy_pct: 72.02}
          DEEPSTORM v1-SG: {train_loss: 0.3637, stationarity: 0.0002, nonzeros_pct: 4.34, test_accuracy_pct: 84.24}
          DEEPSTORM v1-SVRG: {train_loss: 0.3653, stationarity: 0.0002, nonzeros_pct: 4.42, test_accuracy_pct: 84.15}
          DEEPSTORM v2: {train_loss: 0.3637, stationarity: 0.0001, nonzeros_pct: 4.2, test_accuracy_pct: 84.25}
        bands:
          train_loss: {absolute: 0.003}
          stationarity: {factor: 3}
          nonzeros_pct: {absolute: 2}
          test_accuracy_pct: {absolute: 0.3}
        exceptions:
          ProxGT-SR-E: {train_loss: {absolute: 0.012}}
