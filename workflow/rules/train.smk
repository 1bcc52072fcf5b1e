rule solve_reference:
    """Find the optimum that suboptimality and distance are measured from."""
    input:
        study.needs("solve"),
    output:
        result=f"{study.runs}/solve/{{job}}/optimum.safetensors",
    log:
        f"{study.runs}/solve/{{job}}/log.txt",
    conda:
        "../../envs/cuda.yaml"
    threads: study.cores("solve")
    resources:
        **study.resources("solve"),
    shell:
        'exec "$DSTORM_PYTHON" -Pm dstorm.jobs solve {output.result:q} &> {log:q}'


rule train:
    """Train one method on one seed. The checkpoint is no declared output, so it outlives a failure."""
    input:
        study.needs("train"),
    output:
        metrics=f"{study.runs}/train/{{job}}/metrics.csv",
        model=f"{study.runs}/train/{{job}}/model.safetensors",
        result=f"{study.runs}/train/{{job}}/run.json",
    log:
        f"{study.runs}/train/{{job}}/log.txt",
    conda:
        "../../envs/cuda.yaml"
    threads: study.cores("train")
    resources:
        **study.resources("train"),
    shell:
        'exec "$DSTORM_PYTHON" -Pm dstorm.jobs train {output.result:q} {resources.launcher:q} &> {log:q}'


for experiment, gather in study.gathers.items():

    rule:
        name:
            f"gather_{experiment}"
        input:
            [need.result for need in gather.needs],
        output:
            curves=f"{study.results}/curves/{experiment}.csv",
            result=gather.result,
        log:
            gather.folder / "log.txt",
        localrule: True
        conda:
            "../../envs/cpu.yaml"
        shell:
            '"$DSTORM_PYTHON" -Pm dstorm.jobs gather {output.result:q} &> {log:q}'
