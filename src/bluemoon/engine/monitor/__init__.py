"""Private. Monitors for nested temporal formulas."""
