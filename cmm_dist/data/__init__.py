"""Users' files -> puzzles -> shards -> batches."""
