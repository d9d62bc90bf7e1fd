"""Private. The one driver: batches, seeds, workers and progress."""
