"""One module for each step. The function of the same name runs in the driver; the private ones run on the workers."""
