"""Matrix algebra: blocks of a design matrix, Gram matrices, Cholesky factors and aliasing."""
