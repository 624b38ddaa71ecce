"""Whether two Systems are the same physics, and if not, what differs."""
