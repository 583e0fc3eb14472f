"""The ways in: the command line and HTTP. Not a public Python API."""
