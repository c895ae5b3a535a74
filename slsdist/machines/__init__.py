"""Real machines: a case in ANDES, and the sparse model that a controller derives from it."""
