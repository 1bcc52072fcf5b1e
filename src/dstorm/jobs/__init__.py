"""Running a study as Snakemake jobs.

`planning/` turns the study into jobs, and `snakemake/` hands them to the rules. Each rule calls
`python -m dstorm.jobs`, which reads the job's record (`records.py`) from the job's folder, starts
any further processes (`processes/`), and calls the function of its stage (`stages/`).
"""
