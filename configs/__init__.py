"""Shipped TOML configurations, usable by name."""
