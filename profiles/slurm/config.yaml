# Submits the runs to Slurm: snakemake --profile profiles/slurm --configfile STUDY
# Ranks, GPUs, memory and time come from the study's `execution`. The light rules run locally.
executor: slurm
jobs: 100
local-cores: 2
latency-wait: 60
# A job that is preempted, or near its time limit, is requeued and goes on from its checkpoint.
slurm-requeue: true
retries: 2

# Uncomment what your cluster needs.
# default-resources:
#   slurm_account: my-account
#   slurm_partition: gpu
# slurm-status-command: squeue    # where there is no accounting

set-resources:
  train: &launcher
    launcher: "'srun --mpi=pmi2'" # for MPICH; Open MPI wants --mpi=pmix
  run_candidate: *launcher
