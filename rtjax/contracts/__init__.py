"""What models, engines and baselines must offer, and the posterior that they hand back."""
