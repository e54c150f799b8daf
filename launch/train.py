"""accelerate launch [Accelerate's flags] launch/train.py --config FILE [key=value ...]"""

import sys

from cmm_dist.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
