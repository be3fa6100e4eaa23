"""The only part of the step on rows that touches a model: its layers, and the ways to probe it."""
