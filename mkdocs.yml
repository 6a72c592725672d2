site_name: jaxprice
site_description: Differentiable American option pricing in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - installing.md
  - conventions.md
  - models.md
  - derivatives.md
  - Methods:
      - methods/index.md
      - methods/integral-equation.md
      - methods/finite-difference.md
      - methods/two-factor-grid.md
      - methods/fourier.md
      - methods/binomial.md
      - methods/approximations.md
      - methods/monte-carlo.md
      - methods/implied-volatility.md
  - files.md
  - calibration.md
  - surface.md
  - risk.md
  - batch.md
  - command-line.md
  - plots.md
  - performance.md
  - limits.md
  - migrating.md
  - architecture.md
  - reference.md
  - bibliography.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            filters: ["!^_", "!^(obstacle|shared_fields|chunk_size|boundary|needs_key|after|shifted)$"]
