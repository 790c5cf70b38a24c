"""Tables in MW, keyed by the case's own ids: scenarios are read, and dispatches and results are written."""
