"""What the plugins share, and their registration."""
