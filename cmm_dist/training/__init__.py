"""The training loop and what surrounds it. `entry.run_rank` is the way in."""
