# dstorm run examples/nonconvex_logistic/study.yaml
name: nonconvex-logistic
description: Logistic regression with the penalty λ Σ x²/(1 + x²), on labels sorted across the agents.
experiments:
  cancer:
    data: {builtin: breast_cancer, scale: standard}
    partition: {kind: sorted}
    graph: {kind: ring, agents: 5}
    model: {kind: linear}
    loss: logistic
    penalty: {kind: nonconvex, strength: 0.05}
    metrics: [f1, auc]
    sampling: without_replacement
    budget: {passes: 30}
    record_every: {passes: 1}
    methods:
      DEEPSTORM: {kind: deepstorm, batch: 8, step: 0.3}
      DSGT: {kind: dsgt, batch: 8, step: 0.1, schedule: {kind: cosine, warmup: 10}}
