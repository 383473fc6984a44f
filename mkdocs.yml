site_name: furbi-numpyro
theme:
  name: material
  font: false
nav:
  - First fit: index.md
  - Choosing a prior: priors.md
  - Choosing a sampler: samplers.md
  - Mixed tables: tables.md
  - Missing data: missing-data.md
  - Embedding: embedding.md
  - Reading the results: results.md
  - Input and limits: limits.md
  - Speed and scale: speed.md
  - Extending: extending.md
  - From the paper to the API: paper.md
  - API reference: api.md
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_options:
              returns_multiple_items: false
            filters: ["!^_"]
validation:
  anchors: warn
