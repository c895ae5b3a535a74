"""What runs on each machine under its agent: the workers, and the checks that they fit."""
