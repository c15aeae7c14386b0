"""What experiments and programmes both need: parts by name, plot style, and safe writing."""
