"""Factorisations and solvers. They take arrays, and know nothing of the methods that use them."""
