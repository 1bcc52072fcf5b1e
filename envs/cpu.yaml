# conda env create --file envs/cpu.yaml, then: pip install --no-deps .
name: dstorm-cpu
channels: [conda-forge]
dependencies:
  - python>=3.11
  - pip
  - mpich
  - filelock>=3.15
  - jinja2>=3.1
  - liac-arff>=2.5
  - matplotlib-base>=3.9
  - networkx>=3.4
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pillow>=10
  - pyarrow>=17
  - pydantic>=2.12
  - pyyaml>=6
  - rich>=13
  - safetensors>=0.4
  - scikit-learn>=1.8
  - scipy>=1.15
  - pytorch >=2.6 cpu*
  - typer>=0.16
  - mpi4py>=4.1
  # conda-forge lacks Snakemake, and its openml needs NumPy 1.
  - pip:
      - openml>=0.15.1
      - snakemake>=9.20,<10
      - snakemake-executor-plugin-slurm>=2.8
