"""Automatic layout: from the structure of a diagram to a scene."""
