"""Private. From expressions to vector machine code."""
