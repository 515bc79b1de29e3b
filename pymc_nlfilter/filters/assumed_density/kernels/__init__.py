"""The compiled code of the assumed-density filter. It knows arrays alone."""
