"""Feature files: a module for each format."""
