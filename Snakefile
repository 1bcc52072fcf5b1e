# The workflow. It runs the demo, or the study of --configfile; --config only=A,B picks experiments.
# The rules hold no logic: `study` gives them their files and resources, and `dstorm.jobs` does the work.
# Snakemake may rerun a job whose rule's name or shell command has changed, so these stay as they are.

from snakemake.utils import min_version

from dstorm.jobs.snakemake.workflow import rules_for

min_version("9.20")

study = rules_for(workflow, config, __name__)


report: "workflow/report/workflow.rst"


include: "workflow/rules/runs.smk"


# A cluster job needs only the rules above, and so does not read the study again.
if study.has_plan:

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

    study.refuse_prefix(getattr(rules, "describe_study", None))

    onstart:
        study.start(log)

    onsuccess:
        study.finish()

    onerror:
        study.fail()
