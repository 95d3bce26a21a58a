"""A camera: the far views in its pupil, and the lens that makes an image of them."""
