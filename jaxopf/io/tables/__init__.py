"""Tables in MW, keyed by the case's own ids: loads are read, and dispatches and results are written."""
