"""Several runs in one process. A lone run is a pack of one."""
