"""The viewer's window."""
