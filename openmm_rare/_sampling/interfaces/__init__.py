"""What the methods of the TIS family share."""
