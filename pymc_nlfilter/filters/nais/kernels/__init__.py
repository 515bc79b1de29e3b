"""The compiled code of NAIS. It knows arrays alone."""
