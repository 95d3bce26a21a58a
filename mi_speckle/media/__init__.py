"""What a medium is: its coefficients, its particles and their motion."""
