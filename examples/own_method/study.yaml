# dstorm run examples/own_method/study.yaml
name: own-method
execution: {ranks: 2}
experiments:
  digits:
    data: {builtin: digits, scale: standard}
    partition: {kind: sorted}
    graph: {kind: ring, agents: 4}
    model: {kind: linear}
    regularizer: {kind: l1, strength: 1.0e-3}
    budget: {passes: 20}
    record_every: 20
    methods:
      PG-EXTRA: {kind: "extra.py:ProxExtra", batch: 16, step: {grid: [0.1, 0.5, 5]}}
      DEEPSTORM: {kind: deepstorm, batch: 16, step: 0.3}
