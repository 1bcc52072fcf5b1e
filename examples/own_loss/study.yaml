# dstorm run examples/own_loss/study.yaml
name: own-loss
experiments:
  digits:
    data: {builtin: digits, scale: standard}
    graph: {kind: ring, agents: 4}
    model: {kind: mlp, hidden: [32, 16], activation: relu}
    loss: "own.py:focal"
    regularizer: {kind: l1, strength: 1.0e-3}
    metrics: [{kind: "own.py:worst_recall", better: higher}]
    budget: {passes: 10}
    record_every: {passes: 1}
    tuning: {select: worst_recall}
    methods:
      DSGT: {kind: dsgt, batch: 16, schedule: steps, step: {grid: [0.01, 0.3, 100]}}
