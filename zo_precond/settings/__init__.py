"""The YAML and override loader, and errors in the user's terms, for every command."""
