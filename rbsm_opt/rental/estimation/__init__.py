"""The market structure estimation problem of Definition 4.1."""
