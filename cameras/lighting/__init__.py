"""What the cameras that see light and shade share."""
