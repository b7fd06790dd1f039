"""Regions fitted together: each one's log Rt is a shared path plus its own deviation. See docs/pooling.md."""
