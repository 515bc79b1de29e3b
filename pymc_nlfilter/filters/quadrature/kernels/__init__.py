"""The compiled code of the quadrature filter. It knows arrays alone."""
