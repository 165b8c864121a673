"""`report.html`: one file that opens offline, and says in plain words what was found."""
