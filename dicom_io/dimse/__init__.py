"""DIMSE (PS3.7): the operations that we ask for, and the instances that arrive."""
