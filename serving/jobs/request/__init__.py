"""Reading and checking the body of POST /inference."""
