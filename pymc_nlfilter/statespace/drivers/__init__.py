"""A `ConditionallyLinear`: its `system`, its drivers' `paths`, the model `given` them."""
