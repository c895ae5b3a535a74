"""What one bus knows of the problem, and how that is cut from the whole."""
