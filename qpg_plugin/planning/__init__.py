"""From a witness or an expected state to settings and counting times."""
