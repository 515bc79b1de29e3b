site_name: pymc_nlfilter
theme: readthedocs
nav:
  - Choosing a filter: index.md
  - Writing a model: models.md
  - Conditionally linear models: conditionally-linear.md
  - Data and results: data.md
  - Panels: panels.md
  - DSGE:
      - DSGE models: dsge.md
      - Estimating a .mod file: estimation.md
      - The .mod reader: mod-files.md
      - Examples: dsge-examples.md
  - Sampling: sampling.md
  - Fits and comparisons: inference.md
  - Checking an approximation: checking.md
  - Tables and figures: analysis.md
  - Risk and backtests: risk.md
  - Methods:
      - Quadrature: methods/quadrature.md
      - Mixture of Gaussians: methods/mixture.md
      - Gaussian filters: methods/gaussian.md
      - Linear models: methods/linear.md
      - Assumed density: methods/assumed-density.md
      - Inversion: methods/inversion.md
      - Taylor: methods/taylor.md
      - Quadratic Kalman filter: methods/qkf.md
      - NAIS: methods/nais.md
      - Particle filter: methods/particle.md
      - Perturbation: methods/perturbation.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
