"""What a land model is given: the schema of its tables and settings, and their reading."""
