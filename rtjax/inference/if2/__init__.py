"""Maximum likelihood by iterated filtering, and profile likelihoods."""
