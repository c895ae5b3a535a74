"""A bus on its own device: its folder, its link to its peers, and the thread that takes its steps."""
