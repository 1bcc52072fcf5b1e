# The rules that optimise. Only these go to a cluster; all others are local rules.
# `exec` makes Python take the shell's place, so that signals reach it and the run can save.


rule solve_reference:
    """Find the optimum that suboptimality and distance are measured from."""
    input:
        study.needs("solve"),
    output:
        result="results/{study}/runs/solve/{job}/optimum.safetensors",
    log:
        "results/{study}/runs/solve/{job}/log.txt",
    wildcard_constraints:
        study=study.name_pattern,
    conda:
        study.environment("solve")
    threads: study.cores("solve")
    resources:
        **study.resources("solve"),
    shell:
        'exec "$DSTORM_PYTHON" -Pm dstorm.jobs solve {output.result:q} {resources.launcher:q} {resources.gpu} &> {log:q}'


rule run_candidate:
    """Run and score one candidate of a grid."""
    input:
        study.needs("tune"),
    output:
        result="results/{study}/runs/tune/{job}/score.json",
    log:
        "results/{study}/runs/tune/{job}/log.txt",
    wildcard_constraints:
        study=study.name_pattern,
    conda:
        study.environment("tune")
    threads: study.cores("tune")
    resources:
        **study.resources("tune"),
    shell:
        'exec "$DSTORM_PYTHON" -Pm dstorm.jobs tune {output.result:q} {resources.launcher:q} {resources.gpu} &> {log:q}'


rule train:
    """Train one method on one seed. The checkpoint is no declared output, so it outlives a failure."""
    input:
        study.needs("train"),
    output:
        metrics="results/{study}/runs/train/{job}/metrics.csv",
        model="results/{study}/runs/train/{job}/model.safetensors",
        result="results/{study}/runs/train/{job}/run.json",
    log:
        "results/{study}/runs/train/{job}/log.txt",
    wildcard_constraints:
        study=study.name_pattern,
    conda:
        study.environment("train")
    threads: study.cores("train")
    resources:
        **study.resources("train"),
    shell:
        'exec "$DSTORM_PYTHON" -Pm dstorm.jobs train {output.result:q} {resources.launcher:q} {resources.gpu} &> {log:q}'
