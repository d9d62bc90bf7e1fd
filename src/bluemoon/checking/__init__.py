"""Private. Model checking: where readers, engine, importance and driver meet."""
