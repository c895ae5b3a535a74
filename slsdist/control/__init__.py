"""Controllers. Nothing here does I/O: a distributed controller takes and returns messages."""
