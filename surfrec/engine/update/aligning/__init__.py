"""Add sources whose data share an error, and learn that error from the reference."""
