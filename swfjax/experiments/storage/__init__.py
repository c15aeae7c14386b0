"""A sweep's folder, finished or not."""
