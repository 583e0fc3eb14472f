"""gunicorn and the processes around it: health, slow clients, signals, logs, memory."""
