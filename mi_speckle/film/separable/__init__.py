"""A camera's far-from-focus light as matrix products, from the legs at a few nodes of its pupil."""
