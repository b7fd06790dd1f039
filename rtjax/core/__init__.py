"""What every layer uses: checked settings, the names of models and engines, devices and random numbers."""
