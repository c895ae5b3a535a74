"""From references and forecasts to the target of a plan."""
