"""Media: their coefficients, their particles and the particles' motion."""
