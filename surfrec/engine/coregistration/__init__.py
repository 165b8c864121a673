"""Co-registration: estimate each source's systematic error from its differences to the reference."""
