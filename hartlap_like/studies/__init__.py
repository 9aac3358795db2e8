"""One folder a question. Each has a function of its name, which returns a frozen result."""
