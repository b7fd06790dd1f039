"""What follows from a finished fit, and says nothing more of Rt: beds, projected outcomes and the fatality ratio."""
