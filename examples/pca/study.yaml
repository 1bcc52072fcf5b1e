# dstorm run examples/pca/study.yaml
name: pca
description: The first three principal components of the breast cancer data.
experiments:
  cancer:
    data: {builtin: breast_cancer, scale: standard, target: none, holdout: 0}
    graph: {kind: ring, agents: 4}
    model: {kind: linear, outputs: 3, bias: false}
    loss: "pca.py:Reconstruction"
    budget: {iterations: 600}
    record_every: 20
    methods:
      DSGT: {kind: dsgt, batch: 32, step: 0.003, schedule: cosine}
