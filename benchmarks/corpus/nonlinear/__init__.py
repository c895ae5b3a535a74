"""The corpus's nonlinear problems. Each closes its loop under slsdist's defaults, and under MPC in IPOPT."""
