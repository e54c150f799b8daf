"""Running a job under Slurm: the batch step's helpers, and each node's task. No torch."""
