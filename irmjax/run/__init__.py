"""Running a method from one start or many."""
