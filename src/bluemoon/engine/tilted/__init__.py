"""Private. Paths under changed probabilities: the family that cross-entropy learns in."""
