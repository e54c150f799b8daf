"""ARC's files, shards and batches. Shards hold each pair once; variants are made when drawn."""
