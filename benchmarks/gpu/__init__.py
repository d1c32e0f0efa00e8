"""The main job on a GPU, beside the same machine's cores. It needs only the package, and torchTT for one row."""
