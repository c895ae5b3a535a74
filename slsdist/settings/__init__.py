"""The settings of a run, by subject, and the files that hold them."""
