"""Whatever proposes a witness or its proof. It is never trusted: `certify` checks the result."""
