site_name: xletkf
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
validation:
  omitted_files: warn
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
  - getting-started.md
  - data-model.md
  - which-verb.md
  - Your own problem:
      - your-own-model.md
      - model-data.md
      - priors.md
      - observations-and-geometry.md
      - observation-files.md
      - footprints-and-errors.md
      - extending.md
  - Running:
      - choosing-settings.md
      - calibration.md
      - long-runs.md
      - external-model.md
      - model-recipes.md
      - programs.md
  - Studying results:
      - sweeps.md
      - diagnostics.md
      - plots.md
      - explorer.md
      - archive-format.md
  - Background:
      - method.md
      - paper.md
      - performance.md
      - architecture.md
  - api.md
