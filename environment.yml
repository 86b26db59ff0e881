# An environment with conda-forge's cyipopt, which is its makers' own build. In the checkout:
#
#     conda env create -f environment.yml && conda activate rbsm-opt && pip install --no-deps .
#
# Without --no-deps, pip would put cyipopt-wheels over it. So the other dependencies are listed here too.
name: rbsm-opt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - cyipopt>=1.7
  - pip
  - pip:
      - autograd>=1.9
      - casadi>=3.8
      - highspy>=1.10
      - cloudpickle>=3
      - chardet>=7.8
      - clevercsv>=0.8.5
      - filelock>=4
      - jinja2>=3.1.6
      - loky>=3.7
      - markupsafe>=2.1
      - matplotlib>=3.10.7
      - networkx>=3.3
      - numpy>=2.0
      - openpyxl>=3.1.5
      - packaging>=24
      - pandas>=3.0
      - psutil>=6
      - pyarrow>=17
      - pydantic>=2.11
      - pyomo>=6.11,<6.12
      - pyproj>=3.7
      - python-calamine>=0.12
      - scipy>=1.14
      - shapely>=2.1
      - tomli-w>=1.0
      - tqdm>=4.66
