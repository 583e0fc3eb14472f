"""A model's files, and the TensorFlow function that they become."""
