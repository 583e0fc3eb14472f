"""Many clients for many minutes, with good and bad requests, jobs, and a store that fails now and then."""
