"""Whole slides: from what a user names to feature files."""
