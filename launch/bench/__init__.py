"""`slsdist bench`: sweeps that measure the real runtime beside its baselines."""
