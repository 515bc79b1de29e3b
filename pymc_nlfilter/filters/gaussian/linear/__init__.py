"""The Kalman filter where the covariances do not depend on the data, and the exact diffuse start.

`blocks` takes a linear model's matrices, and `engine` hands them to `kernels.recursion`. `passes`
derives filtered and smoothed states from what that leaves behind.
"""
