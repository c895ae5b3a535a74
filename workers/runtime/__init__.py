"""Runs a control law in the caller or on workers, and carries it through faults. It knows nothing of control."""
