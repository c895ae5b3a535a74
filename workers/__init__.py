"""The processes of a run, the wire protocol and the transport."""
