"""The page on which people hear and see what a command changed."""
