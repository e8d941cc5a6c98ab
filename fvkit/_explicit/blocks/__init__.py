"""What the kernels for systems share: blocks of cells, the multirate clock, tasks and ghosts."""
