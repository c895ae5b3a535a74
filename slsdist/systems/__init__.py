"""Networks of linear subsystems, their patches, costs and constraints."""
