"""The reading of Mitsuba's objects into a problem, and its refusals."""
