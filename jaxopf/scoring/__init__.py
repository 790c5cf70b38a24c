"""How good a proxy is: its metrics on a test set, its speed, and comparisons of several proxies."""

# The methods that `compare` fits unless it is given others. The command line's help reads them without JAX.
DEFAULT_METHODS = ("linear", "dc-opf", "knn", "mlp", "kt-dc", "kt-ac", "completion")
