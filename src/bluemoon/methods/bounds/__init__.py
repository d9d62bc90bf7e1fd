"""The least and the greatest answer over parameters that are known only as ranges."""
