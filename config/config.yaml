# yaml-language-server: $schema=study.schema.json
name: demo
description: >-
  The six methods of the DEEPSTORM paper, as their equations state them, on sparse logistic
  regression. All are tuned alike and read after the same number of passes over the data. It is one
  small problem: for a larger comparison, see the study "fair".

# Every grid has nine candidates over one decade. The methods' steps have different scales: these
# first ones shrink during a run, while the others stay constant.
x-shrinking: &shrinking {grid: {from: 1.5, to: 15, per_decade: 8}}
x-constant: &constant {grid: {from: 0.2, to: 2, per_decade: 8}}

experiments:
  digits:
    description: Each method takes the step of least objective, found on a separate seed.
    seeds: 6
    tuning: {select: objective, score_on: train}
    data: {builtin: digits, scale: {mean: 4.9, std: 6}}
    graph: {kind: ladder, agents: 8, weights: laplacian}
    model: {kind: linear}
    regularizer: {kind: l1, strength: 1.0e-2}
    budget: {passes: 60}
    record_every: {passes: 2}
    methods: # each draws 16 samples an iteration; the v1 estimators draw two batches
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 16, step: *shrinking}
      DEEPSTORM v1-SG: {kind: deepstorm, estimator: v1-sg, batch: 8, step: *shrinking}
      DEEPSTORM v1-SVRG: {kind: deepstorm, estimator: v1-svrg, batch: 8, period: 16, step: *shrinking}
      DSGT: {kind: dsgt, batch: 16, step: *shrinking}
      # 1/c sets the length of its steps in x; `step` is the dual one.
      SPPDM: {kind: sppdm, batch: 16, step: 0.1, c: *constant}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, batch: 16, period: 16, step: *constant}
  breast-cancer:
    description: One method, trained over two MPI ranks. This experiment compares nothing.
    seeds: 2
    execution: {ranks: 2}
    data: {builtin: breast_cancer, scale: standard}
    graph: {kind: ring, agents: 4, weights: uniform}
    model: {kind: linear}
    regularizer: {kind: l1, strength: 1.0e-2}
    budget: {passes: 40}
    record_every: 10
    methods:
      DEEPSTORM v2: {kind: deepstorm, estimator: v2, batch: 16, step: 0.5}
