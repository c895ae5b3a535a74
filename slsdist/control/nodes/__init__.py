"""A bus that has no coordinator: what it is given, and how it agrees with its peers on what to do at a step."""
