"""Read and write case files, tables and plots. Every case reader ends in `build.build_grid`."""
