"""Ways to perturb a forward pass."""
