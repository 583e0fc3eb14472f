"""From what a user names to slides that can be opened."""
