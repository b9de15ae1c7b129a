"""Shipped diagram files."""
