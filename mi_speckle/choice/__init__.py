"""Whether a scene is rendered by legs or by photons, and with what cones. It depends on the scene alone."""
