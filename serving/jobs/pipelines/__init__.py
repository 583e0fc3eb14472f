"""Handing a job's results to the next Application."""
