"""The training loop and what surrounds it. Each rank starts in `entry.run_rank`."""
