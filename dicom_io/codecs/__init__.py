"""A frame's bytes to RGB pixels, in each transfer syntax."""
