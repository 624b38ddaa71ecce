"""The engines that run in OpenMM Contexts."""
