"""The tests of a node that `openmm-rare doctor` makes.

Whatever loads a driver or touches a file system runs in a process of its own. So the command's own process never
imports OpenMM, nor the modules that do: `survey`, `specimens`, `trial`, `folders` and `writing`.
"""
