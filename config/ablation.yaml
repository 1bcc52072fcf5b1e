# yaml-language-server: $schema=study.schema.json
name: ablation
description: >-
  The paper's a9a experiment with each departure from its text switched off in turn, at the paper's
  steps. A variant holds only the methods that it changes. The magnified first gradient was used on
  MNIST alone, so there is none to switch off here.
seeds: 3
experiments:
  published: &published
    description: As in the study "paper", for as long as the window needs.
    data: &a9a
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
    model: {kind: mlp, hidden: 64}
    regularizer: {kind: l1, strength: 1.0e-4}
    start: independent
    budget: {passes: 100}
    record_every: 100
    window: {passes: [80, 100]}
    methods:
      DSGT: &dsgt {kind: dsgt, batch: 64, step: 1}
      SPPDM: &sppdm {kind: sppdm, batch: 512, step: 0.01, first_step: published, loss_scale: 0.125}
      ProxGT-SR-E: {kind: proxgt-published, batch: 64, period: 32, step: 0.005}
      DEEPSTORM v1-SG: &sg {kind: deepstorm, estimator: v1-sg, batch: 32, step: 5, loss_scale: 0.125}
      DEEPSTORM v1-SVRG: &svrg {<<: *sg, estimator: v1-svrg, period: 256}
      DEEPSTORM v2: &v2 {kind: deepstorm, estimator: v2, batch: 64, step: 10, loss_scale: 0.125}

  no-loss-scale:
    <<: *published
    description: Gradients are not divided by 8, so the L1 strength is the stated one.
    methods:
      SPPDM: {<<: *sppdm, loss_scale: 1}
      DEEPSTORM v1-SG: {<<: *sg, loss_scale: 1}
      DEEPSTORM v1-SVRG: {<<: *svrg, loss_scale: 1}
      DEEPSTORM v2: {<<: *v2, loss_scale: 1}

  no-loss-scale-same-step:
    <<: *published
    description: The same, at an eighth of the step, so that only the L1 strength changes.
    methods:
      DEEPSTORM v1-SG: {<<: *sg, loss_scale: 1, step: 0.625}
      DEEPSTORM v1-SVRG: {<<: *svrg, loss_scale: 1, step: 0.625}
      DEEPSTORM v2: {<<: *v2, loss_scale: 1, step: 1.25}

  stated-baselines:
    <<: *published
    description: ProxGT-SR-E with its recursive correction, and SPPDM with its stated first step.
    methods:
      SPPDM: {<<: *sppdm, first_step: stated}
      ProxGT-SR-E: {kind: proxgt, estimator: sr-e, batch: 64, period: 32, step: 0.005}

  shared-start:
    <<: *published
    description: All agents start from one point, as the theory assumes.
    start: shared

  no-row-scaling:
    <<: *published
    description: The features stay 0 or 1.
    data: {<<: *a9a, scale: none}

report:
  ablation: {base: published}
