"""What is done around a run: sweeps, reports, tables, plans, checks and exports."""
