"""Cells that borrow from their neighbours."""
