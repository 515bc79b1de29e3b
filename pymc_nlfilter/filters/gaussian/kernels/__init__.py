"""The compiled code of the Gaussian filters. It knows arrays alone."""
