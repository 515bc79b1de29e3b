"""The compiled code of the particle filter. It knows arrays alone."""
