import sys

from cmm_dist.cli import main

sys.exit(main())
