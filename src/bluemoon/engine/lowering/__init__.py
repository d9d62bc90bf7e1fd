"""Private. One step of a path, written as expressions without branches."""
