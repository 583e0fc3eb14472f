"""Vectors -> classifiers, heatmaps and neighbours. It reads feature files, and no slide. Not a public API."""
