"""The step on rows. `step.py` has its stages, in order."""
