"""Read and write MATPOWER cases: `.m` scripts, `.mat` files and PYPOWER dicts."""
