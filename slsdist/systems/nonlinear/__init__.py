"""Nonlinear dynamics as plain data: the formulas, how they come from CasADi, and their linearization."""
