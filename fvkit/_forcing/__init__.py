"""What drives a model: boundaries, wells and other exchanges, and data in time."""
