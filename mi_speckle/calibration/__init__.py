"""The pilot runs, which turn a problem into a plan. They depend on the problem alone."""
