"""Whom to serve in the next round."""
