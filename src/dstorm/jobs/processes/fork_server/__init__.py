"""The fork server, which spares each job the imports. Those take longer than most runs.

The process that Snakemake starts for a job is only a *client*. It sends its arguments, open files
and environment to a *server* that has done the imports, and a *fork* of the server does the job.
The client passes signals on to the fork, and exits with the fork's status. If the client is
killed, the server kills the fork too. The client does the job itself where it may not fork, or if
the fork ends before the job begins.

The first client starts the server. The server lives as long as its *owner*, the process that
called `use_fork_server`, holds a named pipe open. It then tells its forks to save, and ends.
"""
