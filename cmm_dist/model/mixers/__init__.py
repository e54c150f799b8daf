"""The general-purpose mixers. Each module defines one kind of block for the network F."""
