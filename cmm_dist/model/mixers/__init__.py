"""The blocks of F, one module a mixer."""
