"""Meshes from a geometry, or from another mesh."""
