"""Checks of the machines that a long job will run on."""
