"""Private. Importance sampling that a learned limit state guides."""
