"""Read puzzles from users' files, write them to shards, and stream the shards as batches."""
