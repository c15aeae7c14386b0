"""Text files, workbooks and data frames, each as a grid of cells."""
