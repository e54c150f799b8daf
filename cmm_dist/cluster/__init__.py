"""Running on other machines: Slurm, and `cmm check`."""
