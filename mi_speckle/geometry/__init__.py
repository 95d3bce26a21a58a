"""The surfaces of the scene, the regions that they enclose, and rays cast among them."""
