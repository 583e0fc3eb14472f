"""Processes that read patches for this one, whose single GIL would otherwise limit what a GPU is fed."""
