"""What slurm/cmm.sbatch runs: `batch` once a job, and `node` once a node. Imports no torch."""
