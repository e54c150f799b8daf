"""`make bench`: speed and memory as ratios between rivals that take turns within one run."""
