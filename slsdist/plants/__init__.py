"""Plants: what a controller is tried on, as opposed to the model that it plans with."""
