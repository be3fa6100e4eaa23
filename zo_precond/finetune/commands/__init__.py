"""The commands beside `train` and `evaluate`, one to a file."""
