"""A trained system: how it decodes, and its model folder."""
