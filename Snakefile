# The demo by default; any study with --configfile; some of its experiments with --config only=A,B.

from snakemake.utils import min_version

from dstorm.jobs.snakemake.workflow import rules_for

min_version("9.20")

study = rules_for(workflow, config, __name__)


report: "workflow/report/workflow.rst"


include: "workflow/rules/runs.smk"


# A cluster job needs no more, and so does not read the study again.
if study.planned:

    include: "workflow/rules/data.smk"
    include: "workflow/rules/graphs.smk"
    include: "workflow/rules/collect.smk"
    include: "workflow/rules/report.smk"

    rule all:
        default_target: True
        input:
            study.gathered,
            rules.tables.output,
            rules.figures.output,
            rules.report_page.output,

    study.check_paths(getattr(rules, "describe_study", None))

    onstart:
        study.start(log)

    onsuccess:
        study.finish()

    onerror:
        study.fail()
