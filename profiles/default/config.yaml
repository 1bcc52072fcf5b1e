# Snakemake reads this profile on every call. After a kill, the same command must go on:
rerun-incomplete: true
# dstorm takes locks of its own, which end with their process.
nolock: true
show-failed-logs: true
# The default scheduler solves an integer program for each batch of jobs, and these are all alike.
scheduler: greedy
# A failed run does not stop the others.
keep-going: true
# A job's settings and code are in its path, so Snakemake's own records of them add nothing.
rerun-triggers: mtime
