"""The compiled code of predictive distributions. It knows arrays alone."""
