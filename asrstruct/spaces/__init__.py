"""The hypothesis spaces that heads and criteria work on."""
