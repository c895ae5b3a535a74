"""Nonlinear MPC: linearizing along a plan, and the sequence of QPs that makes one."""
