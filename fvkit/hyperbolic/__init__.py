"""An import path of earlier releases. It has no public names."""
