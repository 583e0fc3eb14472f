"""HTTP for all who go out: addresses, allow-lists, credentials, retries."""
