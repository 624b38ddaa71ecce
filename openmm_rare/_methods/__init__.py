"""The sampling methods. To add one, write a `Method` and list it in `registry`."""
