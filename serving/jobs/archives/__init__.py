"""Where a job's slides come from and its results go."""
