site_name: filterbench
site_description: Benchmarks for nonlinear filters, with the kernel-learning backward SDE filter
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  tables.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            heading_level: 3
            members_order: source
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - tutorial.md
  - leaderboard.md
  - Running sweeps: [configuration.md, tuning.md, scores.md, clusters.md, store.md]
  - Your own work: [own-model.md, own-filter.md, own-data.md, fields.md, oceans.md, outside-models.md, learning.md, python.md]
  - After filtering: [smoothing.md, forecasts.md, fitting.md]
  - Methods and results: [methods.md, results.md, flows.md, bsdef.md, paper.md, speed.md]
  - Reference: [api.md, architecture.md]
