"""Drawings of a grid. matplotlib is imported only when a drawing is made."""
