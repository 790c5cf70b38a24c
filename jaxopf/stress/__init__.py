"""The worst-case search. It works on any callable pytree, and imports no learning method."""
