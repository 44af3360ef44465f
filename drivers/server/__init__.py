"""The SCPI instrument: its grammar, its commands, and the socket that it listens on."""
