"""Private. One mixture of proposals for many events, learned while it samples."""
