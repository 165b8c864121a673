"""From evidence to knowledge."""
