"""The coordinator's own work: it drives the plant, supervises the plans, and records the run."""
