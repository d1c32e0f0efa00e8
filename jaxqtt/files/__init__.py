"""All readers and writers: our own formats, those of other programs, and the caches."""
