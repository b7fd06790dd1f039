"""Settings from run files, flags and objects, merged into the plan of one fit."""
