"""Joining cells that touch, and refusing those that overlap."""
