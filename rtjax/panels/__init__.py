"""One model fitted to many independent units, with some parameters shared and the others by unit."""
