"""One module a question. Each is a function that returns a frozen result."""
