"""The methods. Each has a ``step`` that takes its own state, and returns the next with the step."""
