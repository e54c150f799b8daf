"""The recursive network. Plain torch: nothing here knows of ranks."""
