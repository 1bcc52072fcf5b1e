# dstorm run examples/resnet/study.yaml
name: resnet
experiments:
  images:
    data: {python: "images.py:make", arguments: {rows: 80}}
    graph: {kind: ring, agents: 3}
    model: {kind: resnet20}
    batch_norm: local
    augment: {crop: 2, flip: true}
    budget: {passes: 8}
    record_every: {passes: 2}
    execution: {ranks: 2}
    methods:
      D-PSGD: {kind: dpsgd, batch: 16, step: 0.05, schedule: {kind: cosine, warmup: 4}}
