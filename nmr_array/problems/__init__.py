"""The built-in problems, one file each, and the adaptors for users' own."""
