"""The compiled code of the quadratic Kalman filter. It knows arrays alone."""
