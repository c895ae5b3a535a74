"""How groups of buses talk, with no I/O: rounds, lossy links and products across patches."""
