"""What a path is worth: its vertices joined to the endpoints, in any frame."""
