"""What a lab can show, what limits it, and what to change. No bound rests on any of it."""
