"""A model's data wherever it lives, and the passes over it: in memory, on a device, in a file or on a cluster."""
