"""Ways to look at a recorded run: logs, status, plots, a report and exports."""
