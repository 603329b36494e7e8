"""Channel matrices from the user's own files. Nothing here loads a backend."""
