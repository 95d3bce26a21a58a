"""A path's term: its vertices joined to the endpoints, in any frame."""
