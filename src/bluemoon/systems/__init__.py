"""Private. Problems that are not models: simulators, limit states, causes and networks."""
