# conda build -c conda-forge conda-recipe
package:
  name: openmm-rare
  version: 0.1.0

source:
  path: ..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  entry_points:
    - openmm-rare = openmm_rare._cli.commands:main

requirements:
  host:
    - python >=3.11
    - pip
    - hatchling >=1.27
  run:
    - python >=3.11
    - cloudpickle >=3
    - jinja2 >=3.1
    - loky >=3.4
    - matplotlib >=3.8
    - mdtraj >=1.10
    - netcdf4 >=1.7
    - numba >=0.61
    - numpy >=2.0
    - openmm >=8.2
    - openmmtools >=0.24
    - pydantic >=2.7
    - pymbar >=4.0
    - rich >=13
    - scipy >=1.13
    - sympy >=1.13
    - tomlkit >=0.13
    - typer >=0.15

test:
  commands:
    - openmm-rare check dimer-high-tis

about:
  summary: Rate constants and transition paths of rare events, on OpenMM
  license: MIT
  license_file: LICENSE
