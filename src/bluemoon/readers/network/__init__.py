"""Private. Networks and their traffic, from tables and graphs."""
