"""The compiled code of the inversion filter. It knows arrays alone."""
