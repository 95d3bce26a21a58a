"""Far-field images by non-uniform FFT."""
