"""Reading and writing planners' files."""
