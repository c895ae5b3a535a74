"""Robust MPC that optimizes its response to disturbances."""
