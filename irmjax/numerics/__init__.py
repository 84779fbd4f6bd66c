"""Array helpers that know nothing of traffic."""
