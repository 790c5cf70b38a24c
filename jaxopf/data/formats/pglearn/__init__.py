"""Read and write data sets in PGLearn's format."""
