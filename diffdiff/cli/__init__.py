"""The `diffdiff` command."""
