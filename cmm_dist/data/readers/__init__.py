"""Read users' files as puzzles.

`files.open_file` turns a file into records, with a library's parser. A task's `Reader` turns each
record into tokens. `sources.open_puzzles` joins the two, checks the puzzles and reports bad rows.
"""
