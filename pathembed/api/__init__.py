"""What the names in `pathembed.__all__` do. These modules are internal."""
