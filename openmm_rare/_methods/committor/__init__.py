"""The committor of given structures."""
