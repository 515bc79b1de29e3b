"""The compiled code of the Taylor filter. It knows arrays alone."""
