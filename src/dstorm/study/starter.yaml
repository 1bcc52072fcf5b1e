# yaml-language-server: $schema=study.schema.json
# `dstorm check` validates this file, `dstorm run` runs it, and `dstorm list NAME` explains a key.
name: my-study # results go to results/my-study/
seeds: 2
execution: {ranks: 1, device: auto}
experiments:
  digits:
    # Your own table: {train: table.csv, target: label, scale: standard}
    data: {builtin: digits, scale: standard}
    partition: {kind: uniform}
    graph: {kind: ring, agents: 4}
    model: {kind: mlp, hidden: 32}
    regularizer: {kind: l1, strength: 1.0e-3}
    budget: {passes: 20}
    record_every: 20
    methods:
      # Any parameter can be tuned: step: {grid: [0.1, 0.5, 2]}
      DEEPSTORM: {kind: deepstorm, batch: 16, step: 0.5}
      DSGT: {kind: dsgt, batch: 16, step: 0.5}
