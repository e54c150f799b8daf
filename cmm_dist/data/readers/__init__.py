"""Read users' files as puzzles.

A file passes through three stages:

1. `files.open_file` turns it into records, with the parsers in `formats` and `json_file`.
2. The task's `reader.Reader` turns each record into tokens. `tables` finds the columns to read.
   For square boards the reader is `boards.BoardReader`, which uses `layout` to find the boards and
   `notation` to cut a line into cells.
3. `sources.open_puzzles` checks the puzzles, supplies missing labels and reports bad rows.
"""
