"""Private. Running moments, intervals, stopping rules and diagnostics."""
