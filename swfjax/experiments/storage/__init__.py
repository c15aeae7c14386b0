"""A study's folder, finished or not, and how a later call recognises what it holds."""
