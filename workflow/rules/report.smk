# The rules that make a results folder's description, tables, figures and report.


rule describe_study:
    """Put the study's resolved settings in study.json."""
    input:
        study.needs_of(study.plan.describe()),
    output:
        study.description,
    log:
        f"{study.runs}/describe.log",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs describe {output:q} &> {log:q}'


rule tables:
    """The paper's table, and the statistics behind it."""
    input:
        study.gathered,
        study.curves,
    output:
        report(f"{study.results}/tables/summary.csv", "../report/summary.rst", category="Tables"),
        multiext(f"{study.results}/tables/summary", ".md", ".tex"),
    log:
        f"{study.runs}/tables.log",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    params:
        results=lambda wildcards: study.results,
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs tables {params.results:q} &> {log:q}'


rule figures:
    """The curves, and pictures of the graphs, partitions and sweeps."""
    input:
        study.gathered,
        study.curves,
    output:
        report(
            f"{study.results}/figures/curves_iterations.png",
            "../report/curves.rst",
            category="Figures",
        ),
        report(
            f"{study.results}/figures/curves_passes.png",
            "../report/curves.rst",
            category="Figures",
        ),
        f"{study.results}/figures/curves_iterations.pdf",
        f"{study.results}/figures/curves_passes.pdf",
    log:
        f"{study.runs}/figures.log",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    params:
        results=lambda wildcards: study.results,
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs figures {params.results:q} &> {log:q}'


rule report_page:
    """One self-contained page with all of it."""
    input:
        study.gathered,
        study.curves,
    output:
        report(f"{study.results}/report.html", "../report/page.rst", category="Report"),
    log:
        f"{study.runs}/report.log",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    params:
        results=lambda wildcards: study.results,
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs report {params.results:q} &> {log:q}'


rule redraw:
    """A target: draw everything again from the stored curves alone."""
    log:
        f"{study.runs}/redraw.log",
    localrule: True
    conda:
        "../../envs/cpu.yaml"
    params:
        results=lambda wildcards: study.results,
    shell:
        '"$DSTORM_PYTHON" -Pm dstorm.jobs redraw {params.results:q} &> {log:q}'
