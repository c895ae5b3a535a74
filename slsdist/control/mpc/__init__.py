"""The top layer: plans, distributed and centralized."""
