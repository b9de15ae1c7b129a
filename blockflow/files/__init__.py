"""Diagram files, data tables and the block registry."""
