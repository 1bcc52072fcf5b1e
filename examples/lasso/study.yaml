# dstorm run examples/lasso/study.yaml
name: lasso
description: A lasso with exact gradients. Tracking converges linearly, and D-PSGD to a neighbourhood.
experiments:
  lasso:
    data:
      synthetic: {kind: least_squares, rows: 50, features: 30, sparsity: 0.8, condition: 10, heterogeneity: 0.5}
      holdout: 0
    graph: {kind: ring, agents: 6}
    model: {kind: linear, bias: false}
    loss: mse
    regularizer: {kind: l1, strength: 0.02}
    dtype: float64
    metrics: [suboptimality, distance]
    budget: {iterations: 400}
    record_every: 10
    methods:
      DSGT: {kind: dsgt, batch: full, schedule: constant, step: 0.15}
      D-PSGD: {kind: dpsgd, batch: full, step: 0.15}
