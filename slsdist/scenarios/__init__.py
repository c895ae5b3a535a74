"""What a run simulates, and the configuration that describes it."""
