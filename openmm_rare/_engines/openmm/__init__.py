"""The engine that runs in OpenMM Contexts."""
