"""Distributed control by System Level Synthesis."""
