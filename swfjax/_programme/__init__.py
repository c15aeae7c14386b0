"""Running a real programme from its log: whom to serve next, and what has been shown."""
