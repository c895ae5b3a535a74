"""What is decided before a run: which features go together, what "auto" stands for, and advice on the locality."""
