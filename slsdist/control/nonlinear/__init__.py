"""Plans and steady states for a nonlinear plant, as sequences of linear problems."""
