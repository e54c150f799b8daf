"""Write puzzles to webdataset tar files, and stream them back as batches."""
