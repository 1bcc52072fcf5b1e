"""Starting a job's processes: MPI ranks, forks of a server, and cluster jobs."""
