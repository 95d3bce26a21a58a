"""Images by non-uniform FFT."""
