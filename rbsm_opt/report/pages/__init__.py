"""One file for each kind of result. Each lists the sections of its page, in order."""
