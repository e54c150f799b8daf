"""The tools around training: evaluation, sweeps, reports, tables, plans, checks and exports."""
