"""What the cameras with posed depth maps share."""
