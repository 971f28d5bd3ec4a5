site_name: kfjax
site_description: Fast, differentiable Gaussian state estimation on JAX
site_dir: build/site
strict: true
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
exclude_docs: |
  *.py
  *.toml
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

hooks: [docs/hooks.py]
extra_css: [extra.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: true, cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Start here:
      - Home: index.md
      - Tutorial: tutorial.md
      - choosing.md
      - models.md
      - other-libraries.md
  - The five methods:
      - Kalman filter and smoother: kalman-filter.md
      - Steady state: steady-state.md
      - Two-stage filter for faults: two-stage-filter.md
      - Wiener filter: wiener-filter.md
      - Wiener–Kolmogorov synthesis: wiener-kolmogorov.md
  - Guides by task:
      - Estimate:
          - real-time.md
          - nonlinear.md
          - outliers.md
          - manoeuvres.md
          - continuous.md
      - Find a model:
          - tuning.md
          - identification.md
          - time-series.md
          - diagnostics.md
      - Watch and control:
          - alarms.md
          - lqg.md
      - Run studies:
          - wrong-model.md
          - batches.md
          - gpu.md
      - Connect:
          - saving.md
          - interoperability.md
          - adding-a-filter.md
      - Notebooks:
          - notebooks/1-plant-to-filter.ipynb
          - notebooks/2-tuning.ipynb
          - notebooks/3-ensemble-study.ipynb
          - notebooks/4-faults.ipynb
          - notebooks/5-spectra.ipynb
          - notebooks/6-batches.ipynb
          - notebooks/7-log-to-forecast.ipynb
          - notebooks/8-nonlinear.ipynb
  - Case studies:
      - heater.md
      - case-identification.md
      - case-nile.md
      - case-tennessee.md
      - case-settling.md
      - case-gusts.md
      - case-observer.md
      - case-wrong-start.md
      - case-tanks.md
      - case-vehicles.md
  - Reference:
      - api.md
      - numerics.md
      - performance.md
      - papers.md
      - contributing.md
