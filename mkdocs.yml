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
  - Compare filters: [tutorial.md, leaderboard.md, tuning.md, scores.md, results.md, flows.md, paper.md, clusters.md]
  - Enter your own: [own-filter.md, own-model.md, outside-models.md, learning.md]
  - Filter your data: [own-data.md, forecasts.md, smoothing.md, fitting.md, co2.md, cholera.md, fields.md, oceans.md, python.md]
  - Reference: [glossary.md, configuration.md, methods.md, bsdef.md, store.md, speed.md, api.md, architecture.md]
