"""States from sensors."""
