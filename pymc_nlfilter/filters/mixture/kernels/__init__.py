"""The compiled code of the mixture filter. It knows arrays alone."""
