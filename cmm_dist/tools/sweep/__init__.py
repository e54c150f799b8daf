"""Many runs from one small file: expand, train here or under Slurm, score, tabulate."""
