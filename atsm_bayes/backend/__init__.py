"""How graphs and kernels run: tapes, the compiler and its cache, and small linear algebra."""
