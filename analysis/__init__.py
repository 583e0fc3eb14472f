"""Vectors -> classifiers, heatmaps and neighbours. Not a public API."""
