"""Generation times, delays and growth rates, without JAX."""
