"""What data have added to the prior. It is plain data, and nothing here solves."""
