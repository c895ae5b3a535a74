"""The bottom layer: it corrects the error from the plan."""
