"""What Ollama must be told. It runs no Jinja, so it gets the chat template in Go's language."""
