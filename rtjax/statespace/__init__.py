"""State-space models written once, and what effect handlers derive from them. Shared by models and engines."""
