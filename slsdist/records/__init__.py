"""The run directory: writing it as a run goes, and reading it back."""
