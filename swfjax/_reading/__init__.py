"""Users' files to checked tables. It knows nothing of welfare."""
