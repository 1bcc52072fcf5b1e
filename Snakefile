# The demo by default; any study with --configfile; some of its experiments with --config only=A,B.

from snakemake.utils import min_version

from dstorm.jobs.workflow import StudyWorkflow

min_version("9.20")

study = StudyWorkflow(workflow)


report: "workflow/report/workflow.rst"


include: "workflow/rules/data.smk"
include: "workflow/rules/graphs.smk"
include: "workflow/rules/tune.smk"
include: "workflow/rules/train.smk"
include: "workflow/rules/report.smk"


rule all:
    default_target: True
    input:
        study.gathered,
        rules.tables.output,
        rules.figures.output,
        rules.report_page.output,


onstart:
    study.start()


onsuccess:
    study.finish()
