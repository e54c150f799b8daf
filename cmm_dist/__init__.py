"""Train and use the Contraction Mapping Model."""

__version__ = "0.1.0"
