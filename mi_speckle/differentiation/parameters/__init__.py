"""The parameters of a scene's media: their names, their values, and what a change of each does."""
