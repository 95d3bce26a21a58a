"""Where light goes: launches, free flights and walks."""
