"""Algorithms of the user's own: their base class, how they are found, their memory and their messages."""
