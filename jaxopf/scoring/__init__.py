"""How good a proxy is: its metrics on a test set, its speed, and plots that compare several proxies."""
