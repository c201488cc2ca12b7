"""What a pass computes from a block of rows, and the seam that runs passes."""
