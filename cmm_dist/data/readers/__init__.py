"""Users' files to puzzles, one module a format."""
