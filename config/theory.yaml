# yaml-language-server: $schema=study.schema.json
name: theory
description: >-
  The DEEPSTORM paper's claims about rates, tried on a small non-convex problem. The theorems' own
  steps are too small to move in a few thousand iterations, so constant steps keep the scaling of
  Theorem 1 with a larger factor: αk = 0.2 N^(2/3)/K^(1/3), βk = 144 αk²/N and m0 = (NK)^(1/3).
  Plain SGD and DSGT are the controls. They, and one line of DEEPSTORM, take their own best step at
  every point.
seeds: 5
tuning: {select: stationarity, score_on: train}

x-problem: &problem
  data: {builtin: digits, scale: standard}
  model: {kind: mlp, hidden: 32}
  regularizer: {kind: l1, strength: 1.0e-3}
  graph: {kind: ladder, agents: 8}
  budget: {iterations: 2000}
  record_every: 20
x-constant: &constant {kind: deepstorm, schedule: constant, batch: 4}
x-diminishing: &diminishing {kind: deepstorm, batch: 4, step: 0.3}
x-sgd: &sgd {kind: central-sgd, batch: 4, step: {grid: {from: 0.1, to: 21.5, per_decade: 3}}}
x-dsgt: &dsgt {<<: *sgd, kind: dsgt}
x-tuned: &tuned
  "DEEPSTORM, best step": {kind: deepstorm, batch: 4, step: {grid: {from: 0.03, to: 6.46, per_decade: 3}}}
  "DSGT, best step": *dsgt
  "SGD, best step": *sgd
x-rings: &rings
  <<: *problem
  partition: {kind: sorted}
  budget: {iterations: 1000}
  record_every: 50
  methods: # the same k0, so that only the mixing differs
    One round: {<<: *diminishing, k0: 8}
    Chebyshev: {<<: *diminishing, k0: 8, rounds: auto}
    "DSGT, best step": *dsgt
    "DSGT, best step, Chebyshev": {<<: *dsgt, rounds: auto}
    "SGD, best step": *sgd
x-steps: &steps {grid: {from: 0.1, to: 30, per_decade: 3}}

experiments:
  agents-1:
    <<: *problem
    graph: {kind: complete, agents: 1}
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.01587, beta: 0.03629, first_batch: 13}}
  agents-2:
    <<: *problem
    graph: {kind: complete, agents: 2}
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.0252, beta: 0.04572, first_batch: 16}}
  agents-4:
    <<: *problem
    graph: {kind: complete, agents: 4}
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.04, beta: 0.0576, first_batch: 20}}
  agents-8:
    <<: *problem
    graph: {kind: complete, agents: 8}
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.0635, beta: 0.07257, first_batch: 26}}
  agents-16:
    <<: *problem
    graph: {kind: complete, agents: 16}
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.1008, beta: 0.09143, first_batch: 32}}
  agents-32:
    <<: *problem
    graph: {kind: complete, agents: 32}
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.16, beta: 0.1152, first_batch: 40}}

  # The agents share one total of work, NK = 16,000, as in agents-8.
  shared-1:
    <<: *problem
    graph: {kind: complete, agents: 1}
    budget: {iterations: 16000}
    record_every: 160
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.007937, beta: 0.009071, first_batch: 26}}
  shared-2:
    <<: *problem
    graph: {kind: complete, agents: 2}
    budget: {iterations: 8000}
    record_every: 80
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.01587, beta: 0.01814, first_batch: 26}}
  shared-4:
    <<: *problem
    graph: {kind: complete, agents: 4}
    budget: {iterations: 4000}
    record_every: 40
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.03175, beta: 0.03629, first_batch: 26}}
  shared-16:
    <<: *problem
    graph: {kind: complete, agents: 16}
    budget: {iterations: 1000}
    record_every: 10
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.127, beta: 0.1451, first_batch: 26}}
  shared-32:
    <<: *problem
    graph: {kind: complete, agents: 32}
    budget: {iterations: 500}
    record_every: 5
    methods: {<<: *tuned, Constant: {<<: *constant, step: 0.254, beta: 0.2903, first_batch: 26}}

  ring-4: {<<: *rings, graph: {kind: ring, agents: 4}}
  ring-8: {<<: *rings, graph: {kind: ring, agents: 8}}
  ring-16: {<<: *rings, graph: {kind: ring, agents: 16}}
  ring-32: {<<: *rings, graph: {kind: ring, agents: 32}}
  ring-64: {<<: *rings, graph: {kind: ring, agents: 64}}

  k-250:
    <<: *problem
    budget: {iterations: 250}
    methods:
      <<: *tuned
      Constant: {<<: *constant, step: 0.127, beta: 0.2903, first_batch: 13}
      Diminishing: *diminishing
  k-500:
    <<: *problem
    budget: {iterations: 500}
    methods:
      <<: *tuned
      Constant: {<<: *constant, step: 0.1008, beta: 0.1829, first_batch: 16}
      Diminishing: *diminishing
  k-1000:
    <<: *problem
    budget: {iterations: 1000}
    methods:
      <<: *tuned
      Constant: {<<: *constant, step: 0.08, beta: 0.1152, first_batch: 20}
      Diminishing: *diminishing
  k-2000:
    <<: *problem
    budget: {iterations: 2000}
    methods:
      <<: *tuned
      Constant: {<<: *constant, step: 0.0635, beta: 0.07257, first_batch: 26}
      Diminishing: *diminishing
  k-4000:
    <<: *problem
    budget: {iterations: 4000}
    methods:
      <<: *tuned
      Constant: {<<: *constant, step: 0.0504, beta: 0.04572, first_batch: 32}
      Diminishing: *diminishing

  batches:
    <<: *problem
    budget: {passes: 50}
    record_every: {passes: 2}
    tuning: {select: objective}
    methods:
      DEEPSTORM, batch 1: {kind: deepstorm, batch: 1, step: *steps}
      DEEPSTORM, batch 4: {kind: deepstorm, batch: 4, step: *steps}
      DEEPSTORM, batch 16: {kind: deepstorm, batch: 16, step: *steps}
      DEEPSTORM, batch 64: {kind: deepstorm, batch: 64, step: *steps}
      DSGT, batch 1: {kind: dsgt, batch: 1, step: *steps}
      DSGT, batch 4: {kind: dsgt, batch: 4, step: *steps}
      DSGT, batch 16: {kind: dsgt, batch: 16, step: *steps}
      DSGT, batch 64: {kind: dsgt, batch: 64, step: *steps}
      SGD, batch 1: {kind: central-sgd, batch: 1, step: *steps}
      SGD, batch 4: {kind: central-sgd, batch: 4, step: *steps}
      SGD, batch 16: {kind: central-sgd, batch: 16, step: *steps}
      SGD, batch 64: {kind: central-sgd, batch: 64, step: *steps}

report:
  sweeps:
    Speed-up:
      description: At equal NK, the gradients that each agent needs to reach a target should fall as 1/N.
      experiments: [shared-1, shared-2, shared-4, agents-8, shared-16, shared-32]
      setting: graph.agents
      target: 0.01
      cost: gradients
      reference_slope: -1
    Agents:
      description: At equal K, the bound on the mean stationarity falls as N^(−2/3).
      experiments: [agents-1, agents-2, agents-4, agents-8, agents-16, agents-32]
      setting: graph.agents
      over: run
      reference_slope: -0.6667
    Agents at the end:
      description: The same runs in their last fifth, for which the best steps were chosen.
      experiments: [agents-1, agents-2, agents-4, agents-8, agents-16, agents-32]
      setting: graph.agents
      reference_slope: -0.6667
    Rings:
      description: With Chebyshev rounds, a larger ring should not slow an iteration's progress.
      experiments: [ring-4, ring-8, ring-16, ring-32, ring-64]
      setting: graph.agents
    Rate:
      description: The bound on the mean stationarity falls as K^(−2/3).
      experiments: [k-250, k-500, k-1000, k-2000, k-4000]
      setting: budget.iterations
      over: run
      reference_slope: -0.6667
    Rate at the end:
      description: The same runs in their last fifth, for which the best steps were chosen.
      experiments: [k-250, k-500, k-1000, k-2000, k-4000]
      setting: budget.iterations
      reference_slope: -0.6667
    Batches:
      description: At equal passes and with tuned steps, a batch of 1 should do as well as a larger one.
      experiments: [batches]
      setting: method.batch
      metric: objective
      lines: &batch-lines
        DEEPSTORM: ["DEEPSTORM, batch 1", "DEEPSTORM, batch 4", "DEEPSTORM, batch 16", "DEEPSTORM, batch 64"]
        DSGT: ["DSGT, batch 1", "DSGT, batch 4", "DSGT, batch 16", "DSGT, batch 64"]
        SGD: ["SGD, batch 1", "SGD, batch 4", "SGD, batch 16", "SGD, batch 64"]
    Batches and stationarity:
      description: The same runs. Their steps were chosen for the objective, not for this measure.
      experiments: [batches]
      setting: method.batch
      lines: *batch-lines
