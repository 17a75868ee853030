"""The fleet's results as messages."""
