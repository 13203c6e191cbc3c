"""Training criteria, one to a module. Each sees only a hypothesis space."""
