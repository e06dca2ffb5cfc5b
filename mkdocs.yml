site_name: xletkf
use_directory_urls: false
theme:
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - first-run.md
  - twin-experiment.md
  - estimating.md
  - calibrating.md
  - cycling.md
  - cluster.md
  - Notebooks:
      - notebooks/1-hidden-forcing.md
      - notebooks/2-your-own-model.md
      - notebooks/3-sweep-on-a-cluster.md
      - notebooks/4-no-truth.md
      - notebooks/5-britain.md
      - notebooks/6-between-boreholes.md
      - notebooks/7-twin-experiment.md
  - Reference:
      - data-model.md
      - models.md
      - filters.md
      - grids.md
      - observations.md
      - observation-files.md
      - scores.md
      - sweeps.md
      - plots.md
      - formats.md
      - results.md
      - architecture.md
      - api.md
