"""Meshes in parts, for MPI."""
