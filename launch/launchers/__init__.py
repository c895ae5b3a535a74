"""The launchers, which start a host agent on each machine."""
