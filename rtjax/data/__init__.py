"""From users' files to validated observations."""
