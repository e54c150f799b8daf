"""What a run leaves on disk: the run folder, checkpoints, model folders, imported weights."""
