"""What passes between processes: the messages, their encoding, and the sockets."""
