"""Fits classifiers, and scores them out of fold."""
