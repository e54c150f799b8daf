"""Build training shards: the same as `cmm shards`."""

import sys

from cmm_dist import cli

if __name__ == "__main__":
    sys.exit(cli.main(["shards", *sys.argv[1:]]))
