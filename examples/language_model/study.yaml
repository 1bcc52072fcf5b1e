# dstorm run examples/language_model/study.yaml
name: language-model
description: A tiny GPT-2 learns the text of Python's help from scratch. All methods see the same number of samples.
seeds: 3
tuning: {select: perplexity, budget: {passes: 1}}
experiments:
  text:
    data: {python: "gpt.py:text", arguments: {length: 32}, holdout: 0.05}
    graph: {kind: ring, agents: 4}
    model: {kind: "gpt.py:TinyGPT"}
    metrics: [perplexity]
    measure: {rows: 64, stationarity: false}
    budget: {passes: 1}
    record_every: {passes: 0.125}
    methods:
      DEEPSTORM: {kind: deepstorm, batch: 8, clip: 1, step: {grid: [0.3, 1, 3]}}
      D-PSGD with AdamW: {kind: dpsgd, optimizer: adamw, batch: 8, clip: 1, step: {grid: [0.001, 0.003, 0.01]}}
      NoLoCo: {kind: noloco, local_steps: 10, batch: 8, clip: 1, step: {grid: [0.001, 0.003, 0.01]}}
      DiLoCo: {kind: diloco, local_steps: 10, batch: 8, clip: 1, step: {grid: [0.001, 0.003, 0.01]}}
report:
  figures:
    perplexity: {x: bytes, y: [perplexity], x_scale: log, y_scale: log}
