"""Offline synthesis of system responses."""
