"""The two distributed planners, and the steps of their iteration."""
