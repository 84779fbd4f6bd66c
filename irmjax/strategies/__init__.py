"""The driver that runs an optimiser, and strategies against local minima, which are its schedules."""
