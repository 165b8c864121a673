"""From depth maps to what a solid knows."""
