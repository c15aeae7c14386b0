"""A report as text, as a web page and as figures."""
