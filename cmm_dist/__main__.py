import sys

from cmm_dist import cli

# Users keep their own copies of slurm/cmm.sbatch, which runs this, so the name must not change.
if sys.argv[1:2] == ["slurm-job"]:
    from cmm_dist.cli import batch

    sys.exit(cli.exit_status_of(lambda: batch.main(sys.argv[2:])))
sys.exit(cli.main())
