# The rule that makes the mixing matrix which runs read.


rule build_graph:
    """Build a graph and its checked mixing matrix."""
    input:
        study.needs("graph"),
    output:
        result=f"{study.runs}/graph/{{job}}/topology.npz",
    log:
        f"{study.runs}/graph/{{job}}/log.txt",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs graph {output.result:q} &> {log:q}'
