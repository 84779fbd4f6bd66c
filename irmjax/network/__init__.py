"""Road networks, link costs and demand."""
