# dstorm run examples/links/study.yaml
name: links
description: The same methods over slow, failing, changing and one-way links.
experiments:
  slow ring: &base
    data: {builtin: breast_cancer, scale: standard}
    graph: {kind: ring, agents: 6}
    model: {kind: mlp, hidden: 16}
    regularizer: {kind: l1, strength: 1.0e-3}
    network: {link_failure: 0.3, latency_ms: 5, bandwidth_mbps: 1, gradient_ms: 0.05}
    budget: {iterations: 300}
    record_every: 10
    methods:
      DEEPSTORM: &storm {kind: deepstorm, batch: 8, step: 0.5}
      DEEPSTORM, top-10%: {<<: *storm, compression: {kind: top_k, share: 0.1}, consensus_step: 0.2}
  changing:
    <<: *base
    graph: {kind: base, agents: 6}
    methods: {DEEPSTORM: *storm}
  one-way:
    <<: *base
    graph: {kind: directed_exponential, agents: 6}
    methods:
      Push-DIGing: {kind: push-diging, batch: 8, step: 0.03}
