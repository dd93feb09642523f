"""The solver for astronomical images."""
