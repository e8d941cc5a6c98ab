"""Meshes from the lists of elements that files and other libraries hold."""
