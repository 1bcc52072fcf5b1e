# The rules that make the data which runs read.


rule fetch_data:
    """Download a data set, or note the digests of its local files."""
    input:
        study.needs("fetch"),
    output:
        result=f"{study.runs}/fetch/{{job}}/source.json",
    log:
        f"{study.runs}/fetch/{{job}}/log.txt",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs fetch {output.result:q} &> {log:q}'


rule prepare_data:
    """Split, encode and scale, with all fitting on the training rows."""
    input:
        study.needs("prepare"),
    output:
        result=f"{study.runs}/prepare/{{job}}/dataset.json",
    log:
        f"{study.runs}/prepare/{{job}}/log.txt",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs prepare {output.result:q} &> {log:q}'


rule partition_data:
    """Share out the training rows, for one seed."""
    input:
        study.needs("partition"),
    output:
        result=f"{study.runs}/partition/{{job}}/shards.npz",
    log:
        f"{study.runs}/partition/{{job}}/log.txt",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs partition {output.result:q} &> {log:q}'
