"""What several recipes fetch or read."""
