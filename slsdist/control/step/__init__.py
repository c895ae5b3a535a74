"""The frame of a step: what goes in and out, what a stage is, and how stages are run, saved and loaded."""
