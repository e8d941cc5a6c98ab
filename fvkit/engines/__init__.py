"""Methods that use no finite-volume mesh."""
