"""What runs a network, in which precision, and the check that its vectors are right."""
