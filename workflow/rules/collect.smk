# The rules that collect runs: the tuning choices, and each experiment's curves.


rule choose:
    """Choose a method's settings from its scored candidates."""
    input:
        study.needs("choose"),
    output:
        result=f"{study.runs}/choose/{{job}}/choice.json",
    log:
        f"{study.runs}/choose/{{job}}/log.txt",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs choose {output.result:q} &> {log:q}'


rule tune:
    """A target: make the choices, and train nothing else."""
    input:
        study.choices,


for experiment, gather in study.gathers.items():

    rule:
        name:
            f"gather_{experiment}"
        input:
            study.needs_of(gather),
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
