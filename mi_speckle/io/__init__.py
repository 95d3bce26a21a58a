"""Results: their variables, files, pooling and summary."""
