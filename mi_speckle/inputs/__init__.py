"""A plugin's parameters and a user's tables, read and checked."""
