"""Private. The JANI exchange format."""
