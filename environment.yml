# conda env create -f environment.yml && conda activate openmm-rare && pip install --no-deps .
# For an NVIDIA GPU, add the line "- cuda-version<=12.6", with the CUDA version that nvidia-smi shows on the GPU node.
name: openmm-rare
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - cloudpickle>=3
  - jinja2>=3.1
  - loky>=3.4
  - matplotlib>=3.8
  - mdtraj>=1.10
  - netcdf4>=1.7
  - numba>=0.61
  - numpy>=2.0
  - openmm>=8.2
  - openmmtools>=0.24
  - pydantic>=2.7
  - pymbar>=4.0
  - rich>=13
  - scipy>=1.13
  - sympy>=1.13
  - tomlkit>=0.13
  - typer>=0.15
  # for clusters
  - cryptography>=42
  - dask-jobqueue>=0.9
  - distributed>=2024.8
