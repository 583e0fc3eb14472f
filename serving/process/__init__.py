"""The process around a command: how it stops."""
