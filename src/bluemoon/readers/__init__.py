"""Private. From users' files to the model, with source positions."""
